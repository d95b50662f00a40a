"""Figures by group, from the TTP's corrected means. Each is worked out on every draw to get its interval."""

from typing import Any

import numpy as np

from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook
from shared.messages import FitResult
from shared.records import Floats

Interval = dict[str, float]


def _intervals(values: Floats) -> list[Interval | None]:
    """`values` is (1 + draws, groups), with the estimate first."""
    return [
        {"estimate": estimate, "low": estimate - Z * error, "high": estimate + Z * error}
        if np.isfinite(error)
        else None
        for estimate, error in zip(values[0].tolist(), values[1:].std(axis=0).tolist(), strict=True)
    ]


def _premiums(priced: PricedBook, means: Floats) -> dict[str, tuple[Floats, Floats]]:
    """For each premium: its means by group, and its value in each row."""
    rows, levels = priced.rows, len(priced.rating.levels)
    others = {"unaware": rows.unaware, "current": priced.book.current_premium(), "parity": rows.parity}
    present = {name: values for name, values in others.items() if values is not None}
    fair = priced.rating.mixing.fair(np.moveaxis(means[..., 2 : 2 + levels], -1, 0))
    by_name = {name: (means[..., column], present[name]) for column, name in enumerate(present, 2 + levels)}
    return {"fair": (fair, rows.fair), **by_name}


@np.errstate(all="ignore")
def group_figures(priced: PricedBook, result: FitResult) -> dict[str, Any] | None:
    """Comparisons are against the largest group. None if fewer than two groups can be measured."""
    seen = np.flatnonzero(result.groups.measurable)
    if len(seen) < 2:
        return None
    means = np.concatenate([result.groups.estimate[None], result.groups.draws])[:, seen]
    shares, claims, cost = means[..., 0], means[..., 1], means[:, np.arange(len(seen)), 2 + seen]
    weights, reference = shares / shares.sum(axis=1, keepdims=True), [int(shares[0].argmax())]
    v = priced.book.v * priced.book.fitted
    premiums, relative = {}, {}
    for name, (premium, by_row) in _premiums(priced, means).items():
        overall = (weights * premium).sum(axis=1, keepdims=True)
        relative[name] = premium / overall
        variance = np.average((by_row - np.average(by_row, weights=v)) ** 2, weights=v)
        within = np.sqrt(variance - (weights * (premium - overall) ** 2).sum(axis=1, keepdims=True))
        difference = premium - premium[:, reference]
        premiums[name] = {
            "mean_premium": _intervals(premium),
            "loss_ratio": _intervals(claims / premium),
            "adverse_impact_ratio": _intervals(premium / premium[:, reference]),
            "standardised_mean_difference": _intervals(difference / within),
            "gap_after_cost": _intervals(difference - (cost - cost[:, reference])),
        }
    change = relative["fair"] / relative["unaware"] - 1
    if result.proxy_effect_errors is not None:
        errors = result.proxy_effect_errors[:, seen] / np.average(priced.rows.unaware, weights=v)
        # What all groups share is a change of level, which equal totals remove.
        change[1:] += errors - errors @ weights[0][:, None]
    return {
        "levels": [result.levels[index] for index in seen],
        "reference": result.levels[seen[reference[0]]],
        "exposure_share": _intervals(shares),
        "mean_claims": _intervals(claims),
        "change": _intervals(change),
        "change_includes_fit_error": result.proxy_effect_errors is not None,
        "premiums": premiums,
    }
