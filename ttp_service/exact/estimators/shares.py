"""The exposure share of each true level, which is the default pricing distribution."""

import numpy as np

from shared.records import Floats
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel
from ttp_service.sums.softmax import project_onto_simplex


def memberships(sample: Sample, channel: Channel, prior: Floats | None) -> Floats:
    """An unbiased stand-in for 1{D_i = k}: Q⁻¹[k, s_i], or p(k given x̃_i) where S is missing.

    Its mean is Q⁻¹ times the share of S on a fully matched book. Otherwise it is the mean of
    p(k given x̃) over the whole book, plus the classifier's residual on the matched rows, which
    is near zero unless exposure itself differs by group.
    """
    weights = channel.weights(sample.reported)
    if not sample.matched.all():
        assert prior is not None
        weights[:, ~sample.matched] = prior[:, sample.cell[~sample.matched]]
    return weights


def estimate_shares(sample: Sample, channel: Channel, prior: Floats | None) -> Floats:
    return project_onto_simplex(memberships(sample, channel, prior) @ sample.v / sample.v.sum())


def share_covariance(sample: Sample, channel: Channel, prior: Floats, shares: Floats) -> Floats:
    # The matched rows' residuals also move the classifier, and so stand in for the unmatched rows.
    fitted = prior.take(sample.cell, axis=1)
    residual = (channel.weights(sample.reported) - fitted) * sample.matched / sample.matched.mean()
    influence = (fitted - shares[:, None] + residual) * (sample.v / sample.v.sum())
    by_person = np.array([sample.by_person(row) for row in influence])
    return by_person @ by_person.T
