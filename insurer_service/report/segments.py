"""Prices along each factor, who moves, and calibration: all that needs no attribute."""

from typing import Any

import numpy as np

from insurer_service.pricing.priced import PricedBook
from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from shared.records import Floats, Indices

_NUMBER_BANDS = 16
_SMALLEST_SEGMENT = 0.005
_HISTOGRAM_BARS = 24


def _for_display(factor: NumberFactor, values: Floats) -> BandFactor:
    known = values[np.isfinite(values)]
    cuts = np.quantile(known, np.arange(1, _NUMBER_BANDS) / _NUMBER_BANDS, method="higher")
    edges = sorted({edge for cut in cuts if (edge := float(f"{cut:.4g}")) > known.min()})
    empty_code = len(edges) + 1 if factor.accepts_empty else 0
    return BandFactor(**factor.model_dump(exclude={"kind"}), edges=edges, empty_code=empty_code)


def _means(codes: Indices, v: Floats, amounts: dict[str, Floats]) -> dict[int, dict[str, float]]:
    exposure = np.bincount(codes, v)
    totals = {name: np.bincount(codes, values * (v > 0)) for name, values in amounts.items()}
    return {
        int(code): {
            "exposure": float(exposure[code]),
            **{name: float(total[code] / exposure[code]) for name, total in totals.items()},
        }
        for code in np.flatnonzero(exposure)
    }


def along_factor(priced: PricedBook, factor: Factor) -> dict[str, Any]:
    """Exposure-weighted means over the policies in each level."""
    values: np.ndarray = factor.from_table(priced.book.table)
    v, rows = priced.book.v, priced.rows
    shown = _for_display(factor, values) if isinstance(factor, NumberFactor) else factor
    codes, labels = values if isinstance(shown, LevelFactor) else shown.bands(values), shown.labels
    means = _means(codes, v, {"claims": priced.claims, "unaware": rows.unaware * v, "fair": rows.fair * v})
    heads = _means(codes, v, {str(head): prices * v for head, prices in enumerate(rows.best_estimates)})
    levels = [
        {
            "label": labels[code],
            **row,
            "best_estimates": [heads[code][str(head)] for head in range(len(priced.rating.levels))],
        }
        for code, row in means.items()
    ]
    return {"name": factor.name, "ordered": not isinstance(factor, LevelFactor), "levels": levels}


def moves(priced: PricedBook, factors: list[dict[str, Any]]) -> dict[str, Any]:
    """From the unaware to the fair price, as shares of the unaware price."""
    fair, unaware, v = priced.rows.fair, priced.rows.unaware, priced.book.v / priced.book.v.sum()
    change = (fair - unaware) / np.maximum(np.abs(unaware), 0.01 * np.abs(unaware) @ v)
    reach = max(float(np.quantile(np.abs(change), 0.995)), 1e-4) * 1.05
    shares, edges = np.histogram(np.clip(change, -reach, reach), _HISTOGRAM_BARS, (-reach, reach), weights=v)
    segments = [
        {"factor": factor["name"], **level, "share": share, "change": level["fair"] / level["unaware"] - 1}
        for factor in factors
        for level in factor["levels"]
        if (share := level["exposure"] / priced.book.v.sum()) >= _SMALLEST_SEGMENT and level["unaware"] > 0
    ]
    segments.sort(key=lambda segment: segment["change"])
    return {
        # At equal totals, so that a balance or another distribution does not count as discrimination.
        "proxy_discrimination": float(np.abs(fair / (fair @ v) - unaware / (unaware @ v)) @ v),
        "share_paying_more": float(v[change > 0].sum()),
        "share_paying_less": float(v[change < 0].sum()),
        "histogram": {"edges": edges.tolist(), "shares": shares.tolist()},
        "falling_most": [segment for segment in segments[:5] if segment["change"] < 0],
        "rising_most": [segment for segment in segments[::-1][:5] if segment["change"] > 0],
    }


def calibration(priced: PricedBook) -> dict[str, Any]:
    """Claims against price in tenths of the exposure. Equal prices stay together, so there may be fewer."""
    book = priced.book
    held_out = bool(priced.single and book.held_out.any())
    v = book.v * book.held_out if held_out else book.v
    figures: dict[str, Any] = {"held_out": held_out}
    for name, prices in (("fair", priced.rows.fair), ("unaware", priced.rows.unaware)):
        _, rank = np.unique(prices, return_inverse=True)
        exposure = np.bincount(rank, v) / v.sum()
        tenth = np.minimum(10 * (np.cumsum(exposure) - exposure / 2), 9).astype(int)[rank]
        tenths = list(_means(tenth, v, {"claims": priced.claims, "price": prices * v}).values())
        lift = tenths[-1]["claims"] / tenths[0]["claims"] if tenths[0]["claims"] > 0 else None
        figures[name] = {"tenths": tenths, "lift": lift}
    return figures
