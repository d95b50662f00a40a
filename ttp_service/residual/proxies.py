"""How much the rating factors give away about the attribute, by the fitted p(d given x̃)."""

import numpy as np
from scipy.special import chdtri

from shared.design.matrix import Matrix
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats, Indices
from ttp_service.residual.effect import Effect

_CHANCE = 0.001
_DRAWS = 40


def _between(codes: Indices, size: int, weights: Floats, values: Floats, peers: Peers = ALONE) -> float:
    """The variance of the levels' means, summed over the rows of `values`."""
    own = np.bincount(codes, weights, size), np.array([np.bincount(codes, weights * row, size) for row in values])
    sizes, totals = peers.total(own)
    return float(np.sum(totals**2 / np.maximum(sizes, 1e-300)) - np.sum(totals.sum(axis=1) ** 2) / sizes.sum())


def proxy_strengths(effect: Effect) -> list[float]:
    """The share of the variance of D that each factor explains alone, or 0 if that is within chance."""
    fit, some = effect.fit, effect.fit.rows.layout.cell[effect.chosen]
    layout, groups, peers = fit.rows.layout, fit.membership.groups, fit.rows.peers
    exposure, judged = fit.rows.exposure / fit.rows.all_exposure, effect.design.rows
    matrix = Matrix(peers.joined_rows(fit.first.query.layout.cells.take(some)))
    shifts = np.array([matrix.times(errors) for errors in effect.errors.logits[:_DRAWS]])
    errors = (effect.groups * (shifts - np.sum(effect.groups * shifts, axis=1, keepdims=True))).reshape(-1, judged)
    variance, strengths = max(1 - float(np.sum(peers.total(groups @ exposure) ** 2)), 1e-9), []
    for codes, size in layout.factors():
        found = _between(codes, size, exposure, groups, peers)
        chance = _between(peers.joined(codes[some]), size, np.full(judged, 1 / judged), errors) / len(shifts)
        freedom = max((size - 1) * (len(groups) - 1), 1)
        # p is shrunk, so its spread needs no correction for the noise; it only has to exceed it.
        is_clear = found > chance * chdtri(freedom, _CHANCE) / freedom
        strengths.append(round(min(found / variance, 1), 3) if is_clear else 0.0)
    return strengths
