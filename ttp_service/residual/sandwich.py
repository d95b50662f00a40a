"""Draws the errors of fitted coefficients from their sandwich covariance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from shared.design.arrowhead import Arrowhead, flat
from shared.records import Floats
from shared.solver.elimination import Inverse, normal_draws
from ttp_service.results.released import draw_errors

# Maps each of (vectors, heads, width) linearly.
LinearMap = Callable[[Floats], Floats]


class ErrorSource(NamedTuple):
    """Noise with this covariance, and how it enters the gradient of the fit."""

    covariance: Arrowhead
    influence: LinearMap = np.asarray


def _on_both_sides(mapping: LinearMap, matrix: Floats, heads: int) -> Floats:
    """Return A · matrix · Aᵀ for the map A."""
    for _ in range(2):
        matrix = flat(mapping(matrix.reshape(len(matrix), heads, -1))).T
    return matrix


def draw_coefficient_errors(
    bread: Inverse, sources: Sequence[ErrorSource], count: int, generator: np.random.Generator
) -> Floats:
    """Draw (count, heads, width) errors of the form bread · Σ influence(noise).

    With no `sources`, the bread is itself their covariance.
    """
    heads = bread.matrix.heads
    if bread.partition.level_count:
        # The covariance would be quadratic in the levels, so the noise is drawn and carried through.
        sources = sources or [ErrorSource(bread.matrix)]
        gradients = (source.influence(normal_draws(source.covariance, count, generator)) for source in sources)
        return bread.times(sum(gradients, np.zeros(1)))
    covariance = bread.full()
    if sources:
        meat = sum(_on_both_sides(each.influence, each.covariance.full(), each.covariance.heads) for each in sources)
        covariance = covariance @ meat @ covariance
    return draw_errors(covariance, generator, count).reshape(count, heads, -1)
