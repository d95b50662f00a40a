"""Sandwich covariances of the heads, clustered by person.

The insurer receives random draws, not the matrix. An entry of the matrix sums over the rows that two
levels have in common, which may be one person's; the draws' sampling noise hides that.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from shared.design.design import Design, largest
from shared.parallel.blocks import Block, Terms, on_threads, split
from shared.records import Floats
from shared.solver.elimination import invert
from shared.solver.scoring import Optimum
from ttp_service.exact.estimators.classifier import Classifier
from ttp_service.exact.estimators.corrected_risk import CorrectedFit
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel
from ttp_service.sums.softmax import contrasts
from ttp_service.sums.sparse import sparse_rows

_EXTREMES = 10


def flatten_extremes(residuals: Floats) -> Floats:
    """Caps the largest few and rescales all to the same sum of squares.

    Otherwise one huge claim would widen the interval of the group that its owner reported.
    """
    cap = largest(np.abs(residuals), _EXTREMES).min()
    if cap == 0:
        return residuals
    capped = np.clip(residuals, -cap, cap)
    return np.asarray(capped * np.sqrt(residuals @ residuals / (capped @ capped)))


def _grams(block: Block) -> Terms:
    return (np.array([block.matrix.gram(weights).full() for weights in block.data[0]]),)


def _cross(sample: Sample, cells: Design, left: Floats, right: Floats) -> Floats:
    """Σ_i (left_i ⊗ x_i)(right_i ⊗ x_i)ᵀ, as (len(left), width, len(right), width)."""
    rows = [on_threads(split(cells, sample.by_cell(factor * right)))(_grams)[0] for factor in left]
    return np.array(rows).transpose(0, 2, 1, 3)


def _meat(sample: Sample, scores: Floats) -> Floats:
    """Σ over people of g gᵀ, where g adds up scores_i ⊗ x_i over a person's rows."""
    alone = np.bincount(sample.person)[sample.person] == 1
    size = len(scores) * sample.design.width
    meat = _cross(sample, sample.cells, scores * alone, scores).reshape(size, size)
    if not alone.all():
        rows = np.flatnonzero(~alone)
        one_hot = sparse_rows(sample.design.take(rows))
        owner = (sample.person[rows], np.arange(len(rows)))
        totals = sparse.hstack([sparse.csr_array((head[rows], owner)) @ one_hot for head in scores], "csr")
        meat += (totals.T @ totals).toarray()
    return meat


def corrected_risk_covariance(sample: Sample, channel: Channel, fit: CorrectedFit) -> Floats:
    width = sample.design.width
    means = sample.family.mean(sample.cells.scores(fit.coefficients)).take(sample.cell, axis=1)
    residuals = sample.family.derivatives(sample.y, sample.v, means)[0]
    scores = channel.weights(sample.reported) * np.array([flatten_extremes(row) for row in residuals])
    breads = np.zeros((sample.levels, width, width))
    for bread, hessian in zip(breads, fit.hessians, strict=True):
        bread[np.ix_(fit.free, fit.free)] = invert(hessian)
    joint = block_diag(*breads)
    return np.asarray(joint @ _meat(sample, scores) @ joint)


def posterior_mean_covariance(sample: Sample, channel: Channel, classifier: Classifier, fit: Optimum) -> Floats:
    """Claims noise, plus the error of the classifier behind r, plus the prior to cover shrinkage bias."""
    family, width = sample.family, sample.design.width
    heads = family.mean(sample.cells.scores(fit.coefficients)).take(sample.cell, axis=1)
    posterior = channel.posterior(classifier.probabilities.take(sample.cell, axis=1), sample.reported)
    mean = np.einsum("kn,kn->n", posterior, heads)
    spread = np.sqrt(family.variance(mean))
    direction = posterior * family.slope(heads) / (spread * fit.dispersion)
    # How the mean moves with the classifier's scores: dm/d(logit d) = r_d (μ_d − m).
    moves = contrasts(sample.levels) @ (posterior * (heads - mean))
    del heads, posterior  # Otherwise the fit's memory peaks here.
    meat = _meat(sample, direction * flatten_extremes((sample.y - sample.v * mean) / spread))
    cross = _cross(sample, classifier.design, direction * (sample.v / spread), moves)
    coupling = cross[:, :width].reshape(len(meat), -1)
    # The classifier counts rows, but a person's rows repeat one report.
    repeats = sample.by_person(sample.matched.astype(float))
    first_stage = coupling @ classifier.optimum.covariance.full() @ coupling.T * (repeats @ repeats / repeats.sum())
    bread = fit.covariance.full()
    return np.asarray(bread @ (meat + first_stage + fit.prior.full()) @ bread)
