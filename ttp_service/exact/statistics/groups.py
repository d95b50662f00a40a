"""Means by true group, as ratios of the unbiased totals Σ_i Q⁻¹[k, s_i] · g_i."""

import numpy as np

from shared.messages import GroupMeans
from shared.records import Floats
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.estimators.uncertainty import flatten_extremes
from ttp_service.noise.channel import Channel
from ttp_service.results.released import coarsen, draw_errors


def group_means(sample: Sample, channel: Channel, prices: list[Floats], generator: np.random.Generator) -> GroupMeans:
    """Exposure-weighted, over the matched rows. Each of `prices` is (columns, rows)."""
    weights = channel.weights(sample.reported)
    amounts = np.vstack([sample.y, *prices], dtype=float)
    amounts[1:] *= sample.v
    exposure, total = weights @ sample.v, sample.v @ sample.matched
    shares = exposure / total
    safe = np.where(exposure > 0, exposure, total)
    means = weights @ amounts.T / safe[:, None]
    # Single precision is plenty for a covariance, and this is the largest array of a whole fit.
    influence = np.empty((len(weights), 1 + len(amounts), sample.person.max() + 1), np.float32)
    units = np.where(means == 0, 1, np.abs(means))
    for level, weight in enumerate(weights):
        influence[level, 0] = sample.by_person((weight - shares[level]) * sample.v * sample.matched / total)
        for column, (amount, mean, unit) in enumerate(zip(amounts, means[level], units[level], strict=True), 1):
            residual = flatten_extremes(amount - mean * sample.v)
            influence[level, column] = sample.by_person(weight * residual / (safe[level] * unit))
    flat, scale = influence.reshape(-1, influence.shape[-1]), np.column_stack([np.ones(len(units)), units]).ravel()
    chunks = (chunk.astype(float) for chunk in np.array_split(flat, -(-flat.shape[1] // 50_000), axis=1))
    covariance = np.sum([chunk @ chunk.T for chunk in chunks], axis=0) * np.outer(scale, scale)
    estimate: Floats = np.column_stack([shares, means])
    errors = np.sqrt(np.diag(covariance)).reshape(estimate.shape)
    estimate = coarsen(estimate, errors)
    draws = estimate + draw_errors(covariance, generator).reshape(-1, *estimate.shape)
    measurable = shares > 3 * errors[:, 0]
    estimate[~measurable, 1:] = draws[:, ~measurable, 1:] = 0
    return GroupMeans(estimate=estimate, draws=draws, measurable=measurable.tolist())


def expected_cost_errors(sample: Sample, prior: Floats, prices: Floats, errors: Floats) -> Floats:
    """(draws, levels): the relative error of each group's own head, in the mean over that group."""
    members = prior * sample.by_cell(sample.v[None])
    gradients = np.array([sample.cells.column_totals(each) for each in members * sample.family.slope(prices)])
    return np.asarray(
        np.einsum("kj,rkj->rk", gradients, errors) / np.maximum(np.abs(members * prices).sum(axis=1), 1e-300)
    )
