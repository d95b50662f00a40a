"""How much the rating factors give away about the attribute, by the fitted p(d given x̃)."""

import numpy as np
from scipy.special import chdtri

from shared.design.matrix import Matrix
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats, Indices
from ttp_service.residual.effect import Effect

_SIGNIFICANCE_LEVEL = 0.001
_DRAWS = 40


def _between_variance(codes: Indices, size: int, weights: Floats, values: Floats, peers: Peers = ALONE) -> float:
    """Return the variance of the levels' means, summed over the rows of `values`. The weights add up to 1."""
    level_weights = np.bincount(codes, weights, size)
    totals = np.array([np.bincount(codes, weights * row, size) for row in values])
    level_weights, totals = peers.total((level_weights, totals))
    of_levels = np.sum(totals**2 / np.maximum(level_weights, 1e-300))
    of_overall_mean = np.sum(totals.sum(axis=1) ** 2) / level_weights.sum()
    return float(of_levels - of_overall_mean)


def proxy_strengths(effect: Effect) -> list[float]:
    """Return the share of the variance of D that each factor explains alone, or 0 if that is within chance."""
    fit = effect.fit
    layout, peers = fit.rows.layout, fit.rows.peers
    propensities = fit.membership.propensities
    exposure = fit.rows.exposure / fit.rows.all_exposure
    sample_cells = layout.cell[effect.sample]
    sample_size = effect.design.rows
    equal_weights = np.full(sample_size, 1 / sample_size)

    # By the delta method, an error e in the logits moves p_d by p_d (e_d − Σ p e).
    matrix = Matrix(peers.joined_rows(fit.membership.layout.cells.take(sample_cells)))
    logit_errors = np.array([matrix.times(errors) for errors in effect.errors.logits[:_DRAWS]])
    mean_errors = np.sum(effect.propensities * logit_errors, axis=1, keepdims=True)
    errors = (effect.propensities * (logit_errors - mean_errors)).reshape(-1, sample_size)

    group_shares = peers.total(propensities @ exposure)
    variance = max(1 - float(np.sum(group_shares**2)), 1e-9)
    strengths = []
    for codes, size in layout.factors():
        explained = _between_variance(codes, size, exposure, propensities, peers)
        sample_codes = peers.joined(codes[sample_cells])
        by_chance = _between_variance(sample_codes, size, equal_weights, errors) / len(logit_errors)
        freedom = max((size - 1) * (len(propensities) - 1), 1)
        # p is shrunk, so its spread needs no correction for the noise; it only has to exceed it.
        is_clear = explained > by_chance * chdtri(freedom, _SIGNIFICANCE_LEVEL) / freedom
        strengths.append(round(min(explained / variance, 1), 3) if is_clear else 0.0)
    return strengths
