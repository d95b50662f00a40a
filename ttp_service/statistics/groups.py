"""Means by true group, as ratios of the unbiased totals Σ_i Q⁻¹[k, s_i] · g_i."""

import numpy as np

from shared.messages import GroupMeans
from shared.records import Floats
from ttp_service.estimators.channel import Channel
from ttp_service.estimators.sample import Sample
from ttp_service.estimators.uncertainty import draw_errors, flatten_extremes


def coarsen(values: Floats, errors: Floats) -> Floats:
    """Rounds to a step of 1% to 10% of the standard error. Further digits could only tell about S."""
    step = 10.0 ** np.floor(np.log10(np.maximum(errors, 1e-9 * np.abs(values) + 1e-200) / 10))
    return np.asarray(np.round(values / step) * step)


def group_means(sample: Sample, channel: Channel, prices: Floats, generator: np.random.Generator) -> GroupMeans:
    """Exposure-weighted, over the matched rows. `prices` is (columns, rows)."""
    weights = channel.weights(sample.reported)
    amounts = np.vstack([sample.y, prices * sample.v])
    exposure, total = weights @ sample.v, sample.v @ sample.matched
    shares = exposure / total
    safe = np.where(exposure > 0, exposure, total)
    means = weights @ amounts.T / safe[:, None]
    influence = []
    for level, weight in enumerate(weights):
        influence.append(sample.by_person((weight - shares[level]) * sample.v * sample.matched / total))
        for amount, mean in zip(amounts, means[level], strict=True):
            influence.append(sample.by_person(weight * flatten_extremes(amount - mean * sample.v) / safe[level]))
    by_person = np.array(influence)
    covariance = by_person @ by_person.T
    estimate: Floats = np.column_stack([shares, means])
    errors = np.sqrt(np.diag(covariance)).reshape(estimate.shape)
    estimate = coarsen(estimate, errors)
    draws = estimate + draw_errors(covariance, generator).reshape(-1, *estimate.shape)
    measurable = shares > 3 * errors[:, 0]
    estimate[~measurable, 1:] = draws[:, ~measurable, 1:] = 0
    return GroupMeans(estimate=estimate, draws=draws, measurable=measurable.tolist())
