"""The fair price of one reference policy, and of that policy in each level of each factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from insurer_service.models.ranges import Ranges
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.reference_policy import inputs_along
from insurer_service.transforms.factors import EMPTY_LABEL, BandFactor, Factor, LevelFactor
from shared.records import Floats

_POINTS = 11


@dataclass(frozen=True)
class Level:
    label: str
    # What a quote would send for it.
    value: str | float | None


def reference_policy(rating: Rating) -> dict[str, Any]:
    return {name: factor.reference for name, factor in rating.factors.items()}


def prices_of(rating: Rating, name: str | None, values: list[Any]) -> Floats:
    """Price the reference policy with each of these values of one factor. Any base price or offset is 1."""
    columns = {own: values if own == name else [value] for own, value in reference_policy(rating).items()}
    inputs = []
    for part in rating.parts:
        read = {factor.name: factor.from_values(columns[factor.name]) for factor in part.transform.quoted}
        inputs.append(inputs_along(part, {own: np.resize(x, len(values)) for own, x in read.items()}, len(values)))
    with np.errstate(all="ignore"):
        return rating.mixing.fair(rating.best_estimates(inputs))


def _bands(factor: BandFactor, edges: list[float], seen: tuple[float, float] | None) -> list[Level]:
    """Each band is priced at its lowest value, or at the reference if it holds that."""
    labels = factor.model_copy(update={"edges": edges, "empty_code": 0}).labels
    first = seen[0] if seen and seen[0] < edges[0] else edges[0] - max(abs(edges[0]), 1)
    values = [first, *edges]
    values[int(np.searchsorted(edges, factor.reference, side="right"))] = factor.reference
    return [Level(label, value) for label, value in zip(labels, values, strict=True)]


def _points(reference: float, lowest: float, highest: float) -> list[Level]:
    values = {float(f"{value:.4g}") for value in np.linspace(lowest, highest, _POINTS)} | {reference}
    return [Level(f"{value:.6g}", value) for value in sorted(values)]


def _candidates(factor: Factor, rating: Rating, ranges: Ranges) -> list[Level]:
    if isinstance(factor, LevelFactor):
        return [Level(level, level) for level in factor.codes]
    if isinstance(factor, BandFactor):
        # The frequency and the severity each have bands of their own.
        edges = {edge for own in rating.fields[factor.name] if isinstance(own, BandFactor) for edge in own.edges}
        if not edges:
            return [Level("any", factor.reference)]
        return _bands(factor, sorted(edges), ranges.get(factor.name))
    spread = (factor.reference - 2 * factor.scale, factor.reference + 2 * factor.scale)
    return _points(factor.reference, *ranges.get(factor.name, spread))


def levels_of(factor: Factor, rating: Rating, ranges: Ranges) -> list[Level]:
    candidates = [*_candidates(factor, rating, ranges), Level(EMPTY_LABEL, None)]
    return [level for level in candidates if rating.accepts(factor.name, level.value)]
