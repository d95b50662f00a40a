"""Prices along each factor, who moves, and calibration: all that needs no attribute."""

from typing import Any

import numpy as np

from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.segments import SMALLEST_SEGMENT, segments_of
from insurer_service.transforms.factors import LevelFactor
from shared.design.design import Design, spread_evenly
from shared.design.matrix import Matrix
from shared.parallel.blocks import row_blocks
from shared.records import Floats, Indices

_HISTOGRAM_BARS = 24
_JUDGED_ROWS = 20_000
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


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


def _claims_as_priced(priced: PricedBook) -> Floats:
    """Bring the claims to the total of any base price, which holds loadings and may be in other units."""
    claims = priced.claims * (priced.book.v > 0)
    if not priced.plan.spec.base_price:
        return claims
    return np.asarray(claims * (priced.as_fitted.unaware @ priced.book.v / claims.sum()))


def along_factors(priced: PricedBook, others: dict[str, Floats]) -> list[dict[str, Any]]:
    """Exposure-weighted means over the policies in each level of each factor, also of some `others` prices."""
    v, rows, factors = priced.book.v, priced.as_fitted, list(priced.rating.factors.values())
    codes, labels = np.empty((len(factors), len(v)), np.int32), []
    for at, factor in enumerate(factors):
        codes[at], own = segments_of(factor, priced.book.table)
        labels.append(own)
    design = Design(numbers=np.empty((0, len(v))), codes=codes, sizes=list(map(len, labels)))
    prices, claims = {"unaware": rows.unaware, "fair": rows.fair, **others}, _claims_as_priced(priced)

    def totals_of(some: slice) -> Floats:
        premiums = (price[some] * v[some] for price in (*prices.values(), *rows.best_estimates))
        return Matrix(design.take(some)).totals(np.array([v[some], claims[some], *premiums]))

    totals, same_total = sum(map(totals_of, row_blocks(len(v))), np.zeros(1)), float(rows.unaware @ v / (rows.fair @ v))

    def level(label: str, exposure: float, amounts: Floats) -> dict[str, Any]:
        named = dict(zip(("claims", *prices), means := (amounts / exposure).tolist(), strict=False))
        ratio = same_total * named["fair"] / named["unaware"] if named["unaware"] > 0 else None
        return {
            "label": label,
            "exposure": exposure,
            **named,
            "best_estimates": means[len(named) :],
            "fair_over_unaware": ratio,
        }

    return [
        {
            "name": factor.name,
            "ordered": not isinstance(factor, LevelFactor),
            "levels": [
                level(label, float(totals[0, c]), totals[1:, c])
                for label, c in zip(own, columns, strict=True)
                if totals[0, c]
            ],
        }
        for factor, own, columns in zip(factors, labels, design.level_columns, strict=True)
    ]


def moves(priced: PricedBook, factors: list[dict[str, Any]], name: str, before: Floats) -> dict[str, Any]:
    """From the price `before` to the fair one at the same total, so that no balance or loading counts as a move."""
    exposure = float(priced.book.v.sum())
    v = priced.book.v / exposure
    same_total = float(before @ v / (priced.as_fitted.fair @ v))
    fair = same_total * priced.as_fitted.fair
    change = (fair - before) / np.maximum(np.abs(before), 0.01 * np.abs(before) @ v)
    spread = np.sort(change[spread_evenly(v, _JUDGED_ROWS)])
    reach = max(float(np.quantile(np.abs(spread), 0.995)), 1e-4) * 1.05
    shares, edges = np.histogram(np.clip(change, -reach, reach), _HISTOGRAM_BARS, (-reach, reach), weights=v)
    segments = [
        {"factor": factor["name"], **level, "share": share, "change": same_total * level["fair"] / level[name] - 1}
        for factor in factors
        for level in factor["levels"]
        if (share := level["exposure"] / exposure) >= SMALLEST_SEGMENT and level[name] > 0
    ]
    segments.sort(key=lambda segment: segment["change"])
    return {
        "proxy_discrimination" if name == "unaware" else "mean_move": float(np.abs(fair - before) @ v / (before @ v)),
        "share_paying_more": float(v[change > 1e-12].sum()),
        "share_paying_less": float(v[change < -1e-12].sum()),
        "quantiles": {f"{share:.0%}": float(spread[int(share * len(spread))]) for share in _QUANTILES},
        "histogram": {"edges": edges.tolist(), "shares": shares.tolist()},
        "falling_most": [segment for segment in segments[:5] if segment["change"] < 0],
        "rising_most": [segment for segment in segments[::-1][:5] if segment["change"] > 0],
    }


def _judged_exposure(priced: PricedBook) -> Floats:
    return priced.book.v * priced.book.held_out if priced.is_validated else priced.book.v


def _in_tenths(order: Floats, v: Floats, amounts: dict[str, Floats]) -> list[dict[str, float]]:
    """Tenths of the exposure. Equal values stay together, so there may be fewer."""
    ordered = np.sort(order[spread_evenly(v, _JUDGED_ROWS)])
    values, counts = np.unique(ordered, return_counts=True)
    tenth = np.minimum(10 * (np.cumsum(counts) - counts / 2) / len(ordered), 9).astype(int)
    starts = values[1:][np.diff(tenth) > 0]
    return list(_means(starts.searchsorted(order, "right"), v, amounts).values())


def calibration(priced: PricedBook) -> dict[str, Any]:
    """Claims against price, cheapest first."""
    v, figures = _judged_exposure(priced), dict[str, Any](held_out=priced.is_validated)
    for name, prices in (("fair", priced.as_fitted.fair), ("unaware", priced.as_fitted.unaware)):
        tenths = _in_tenths(prices, v, {"claims": _claims_as_priced(priced), "price": prices * v})
        lift = tenths[-1]["claims"] / tenths[0]["claims"] if tenths[0]["claims"] > 0 else None
        figures[name] = {"tenths": tenths, "lift": lift}
    return figures


def double_lift(priced: PricedBook, current: Floats) -> dict[str, Any]:
    """Claims and both prices, each over its own mean, by the ratio of the fair price to today's."""
    v, fair = _judged_exposure(priced), priced.as_fitted.fair
    totals = {"claims": priced.claims * (v > 0), "fair": fair * v, "current": current * v}
    indices = {name: total * (v.sum() / max(float(total.sum()), 1e-300)) for name, total in totals.items()}
    ratio = fair / np.maximum(current, 0.01 * np.average(current, weights=priced.book.v))
    return {"held_out": priced.is_validated, "tenths": _in_tenths(ratio, v, indices)}
