"""The levels of the factors: the few of a large factor that the report shows, and all of them as CSV."""

from typing import Any

import polars as pl

from shared.tables.writer import to_csv

# A chart shows at most this many levels. A factor with more also gets a table.
MOST_LEVELS = 40
_TABLE_ROWS = 15
_MEANS = ("claims", "fair", "unaware", "current")


def large_factors(factors: list[dict[str, Any]], same_total: float) -> list[dict[str, Any]]:
    """List, for each large factor, the levels where most premium moves on the way to the fair price.

    It moves from today's price if there is one, and else from the unaware price. `same_total` brings the fair price to
    the total of that.
    """
    tables = []
    for factor in factors:
        levels = factor["levels"]
        if len(levels) <= MOST_LEVELS:
            continue
        before = "current" if "current" in levels[0] else "unaware"
        total = sum(level["exposure"] for level in levels)
        rows = [
            {**level, "share": level["exposure"] / total, "change": same_total * level["fair"] / level[before] - 1}
            for level in levels
            if level[before] > 0
        ]
        rows.sort(key=lambda row: -abs(row["change"]) * row["exposure"] * row[before])
        tables.append({"name": factor["name"], "count": len(levels), "before": before, "levels": rows[:_TABLE_ROWS]})
    return tables


def levels_csv(figures: dict[str, Any]) -> bytes:
    """Write one row for each level of each factor. A territory with positions also lists the areas with no policies."""
    frames = [pl.DataFrame(schema={"factor": pl.String, "level": pl.String, "exposure": pl.Float64})]
    territory = figures["territory"]
    for factor in figures["factors"]:
        levels = factor["levels"]
        columns = {"level": [level["label"] for level in levels], "exposure": [level["exposure"] for level in levels]}
        columns |= {f"mean_{name}": [level[name] for level in levels] for name in _MEANS if name in levels[0]}
        frame = pl.DataFrame(columns)
        if territory and territory["name"] == factor["name"]:
            areas = pl.DataFrame(territory["areas"], strict=False).drop("exposure")
            frame = areas.join(frame, "level", "left", maintain_order="left").with_columns(
                pl.col("exposure").fill_null(0)
            )
            frame = frame.select(*columns, pl.exclude(*columns))
        frames.append(frame.with_columns(factor=pl.lit(factor["name"])))
    return to_csv(pl.concat(frames, how="diagonal_relaxed"))
