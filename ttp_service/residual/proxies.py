"""How much the rating factors give away about the attribute, by the fitted p(d given x̃)."""

import numpy as np
from scipy.special import chdtri

from shared.modelling.bands import quantile_bands
from shared.modelling.matrix import Matrix
from shared.records import Floats, Indices
from ttp_service.residual.effect import Effect

_CHANCE = 0.001
_DRAWS = 40


def _between(codes: Indices, weights: Floats, values: Floats) -> float:
    """The variance of the levels' means, summed over the rows of `values`."""
    sizes = np.bincount(codes, weights)
    totals = np.array([np.bincount(codes, weights * row) for row in values])
    return float(np.sum(totals**2 / np.maximum(sizes, 1e-300)) - np.sum(totals.sum(axis=1) ** 2) / sizes.sum())


def proxy_strengths(effect: Effect) -> list[float]:
    """The share of the variance of D that each factor explains alone, or 0 if that is within chance."""
    fit, some = effect.fit, effect.fit.rows.layout.cell[effect.chosen]
    cells, groups, exposure = fit.rows.layout.cells, fit.membership.groups, fit.rows.exposure / fit.rows.v.sum()
    matrix = Matrix(fit.first.query.layout.cells.take(some))
    shifts = np.array([matrix.times(errors) for errors in effect.errors.logits[:_DRAWS]])
    errors = (effect.groups * (shifts - np.sum(effect.groups * shifts, axis=1, keepdims=True))).reshape(-1, len(some))
    variance, strengths = max(1 - float(np.sum((groups @ exposure) ** 2)), 1e-9), []
    for codes in (*(quantile_bands(values, 10) for values in cells.numbers), *cells.codes):
        found = _between(codes, exposure, groups)
        chance = _between(codes[some], np.full(len(some), 1 / len(some)), errors) / len(shifts)
        freedom = max(int(codes.max()) * (len(groups) - 1), 1)
        # p is shrunk, so its spread needs no correction for the noise; it only has to exceed it.
        is_clear = found > chance * chdtri(freedom, _CHANCE) / freedom
        strengths.append(round(min(found / variance, 1), 3) if is_clear else 0.0)
    return strengths
