"""What a summary says of groups that were inferred from names."""

from typing import Any

import numpy as np

from insurer_service.pricing.priced import PricedBook
from shared.errors import listing, quoted
from shared.tables.text import find_level

# A group's share is far from that of its areas if it is off by both of these.
_POINTS, _RATIO = 0.03, 1.3


def _area_shares(priced: PricedBook) -> dict[str, float] | None:
    """Return each level's share of the residents, if the populations name every level. Other ones are left out."""
    counts, options, levels = priced.evidence[0].area_counts, priced.plan.spec.territory, priced.rating.levels
    if counts is None or options is None or not options.population or not counts.population_shares:
        return None
    shares = np.zeros(len(levels))
    for name, share in zip(options.population, counts.population_shares, strict=True):
        if (position := find_level(name, levels)) is not None:
            shares[position] += share
    return dict(zip(levels, (shares / shares.sum()).round(4).tolist(), strict=True)) if shares.all() else None


def names_summary(priced: PricedBook) -> dict[str, Any] | None:
    inferences = [evidence.result.names for evidence in priced.evidence if evidence.result.names]
    if not inferences:
        return None
    first = priced.evidence[0].result
    return {
        "table": inferences[0].table,
        "parts": inferences[0].parts,
        "shares": dict(zip(first.levels, first.shares, strict=True)),
        "area_shares": _area_shares(priced),
        # The moves of a frequency and a severity can add up.
        "mean_move_if_tables_fit_badly": sum(each.mean_move for each in inferences),
    }


def _is_far(inferred: float, of_areas: float) -> bool:
    smaller, larger = sorted((inferred, of_areas))
    return larger - smaller > _POINTS and larger > _RATIO * smaller


def name_warnings(names: dict[str, Any]) -> list[str]:
    warnings = [
        "The groups were inferred from names. If the tables of names fit this population badly, the fair prices could "
        f"move by {names['mean_move_if_tables_fit_badly']:.1%} on average."
    ]
    far = [
        f"{names['shares'][level]:.0%} {quoted(level)} against {share:.0%}"
        for level, share in (names["area_shares"] or {}).items()
        if _is_far(names["shares"][level], share)
    ]
    if far:
        warnings.append(
            f"The shares from the names differ from those of the areas' populations: {listing(far, most=8)}. Either "
            "the policyholders are unlike their neighbours, or the tables of names fit them badly."
        )
    return warnings
