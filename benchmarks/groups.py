"""The report's corrected group figures on beMTPL97, against those from the true attribute."""

import io
from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import codes_of, load, privatized, public_book, running, show

DRAWS = 20
SPEC = {"id": "id", "response": "nclaims", "exposure": "expo", "family": "poisson"}
SPEC["features"] = ["coverage", "fuel", "use", "fleet", "ageph", "bm", "power", "agec"]


def true_figures(book: pl.DataFrame, prices: pl.DataFrame) -> dict[tuple[str, ...], list[float]]:
    """Keyed by their path in the report's `groups`. Women first; men are the reference."""
    v, groups = book["expo"].to_numpy(), [(book["sex"] == level).to_numpy() for level in ("female", "male")]

    def means(values: Any) -> Any:
        return np.array([np.average(np.asarray(values)[rows], weights=v[rows]) for rows in groups])

    shares, claims = np.array([v[rows].sum() for rows in groups]) / v.sum(), means(book["nclaims"] / v)
    cost = np.array([means(prices["best_estimate_female"])[0], means(prices["best_estimate_male"])[1]])
    figures = {("exposure_share",): shares, ("mean_claims",): claims}
    for name in ("fair", "unaware"):
        price = prices[f"{name}_price"].to_numpy()
        mean = means(price)
        within = np.sqrt(shares @ (means(price**2) - mean**2))
        own = {
            "mean_premium": mean,
            "loss_ratio": claims / mean,
            "adverse_impact_ratio": (mean / mean[1])[:1],
            "standardised_mean_difference": ((mean - mean[1]) / within)[:1],
            "gap_after_cost": (mean - mean[1] - cost + cost[1])[:1],
        }
        figures |= {("premiums", name, key): values for key, values in own.items()}
    return {path: values.tolist() for path, values in figures.items()}


def compare(
    reported: dict[str, Any], truth: dict[tuple[str, ...], list[float]]
) -> list[tuple[str, dict[str, float], float]]:
    rows = []
    for path, values in truth.items():
        intervals: Any = reported
        for key in path:
            intervals = intervals[key]
        rows += [(path[-1], interval, value) for interval, value in zip(intervals, values, strict=False)]
    return rows


def main() -> None:
    book, inside = public_book("beMTPL97"), defaultdict(list)
    with running() as (_, custodian, actuary):
        for seed in range(DRAWS):
            noisy = book.with_columns(sex=np.array(["female", "male"])[privatized(codes_of(book["sex"]), 0.7, seed)])
            portfolio = load(custodian, actuary, f"draw{seed}", noisy, "sex", privatized=True, keep_probability=0.7)
            model = actuary.wait(actuary.fit(portfolio, f"draw{seed}", SPEC).id).id
            truth = true_figures(book, pl.read_csv(io.BytesIO(actuary.prices(model))))
            for name, interval, value in compare(actuary.figures(model)["groups"], truth):
                inside[name].append(interval["low"] <= value <= interval["high"])
    show(
        ["Figure", "True value inside the interval"],
        ([name, f"{sum(hits)} of {len(hits)}"] for name, hits in inside.items()),
    )
