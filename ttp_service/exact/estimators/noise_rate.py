"""The keep probability π, where the custodian does not know it.

P(S = j given x) never exceeds π, so the data bound π from below. They pin it down only if some
policies are anchors, whose level is practically certain.
"""

import numpy as np

from shared.options import FitOptions
from shared.parallel.blocks import on_threads, split
from shared.records import Floats
from shared.solver.scoring import Optimum, Ridge
from ttp_service.exact.estimators.classifier import fit_softmax
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import NoiseEstimate, search_profile, with_margin
from ttp_service.sums.softmax import softmax


class _Profile:
    """The best softmax fit at each π."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._counts = sample.report_counts
        self._summation = on_threads(split(sample.cells, self._counts))
        self._fits: dict[float, Optimum] = {}
        # A firmer ridge would favour a high π, which needs smaller slopes.
        self._ridges = [Ridge(np.eye(sample.levels - 1), np.arange(sample.design.width), 0.02)]

    def fit(self, keep: float) -> Optimum:
        if keep not in self._fits:
            start: Floats = np.zeros((self._sample.levels - 1, self._sample.design.width))
            if higher := [known for known in self._fits if known > keep]:
                start = self._fits[min(higher)].coefficients
            channel = Channel.randomized_response(self._sample.levels, keep)
            self._fits[keep] = fit_softmax(self._summation, channel, start, self._ridges)
        return self._fits[keep]

    def loss(self, keep: float) -> float:
        return self.fit(keep).loss

    def certainty(self, keep: float) -> np.ndarray:
        return np.asarray(softmax(self._sample.cells.scores(self.fit(keep).coefficients)).max(axis=0))

    def certainties(self, keep: float) -> tuple[Floats, Floats]:
        return self.certainty(keep), self._counts.sum(axis=0)


def likelihood_estimate(sample: Sample) -> NoiseEstimate:
    profile = _Profile(sample)
    return search_profile(profile.loss, profile.certainties, sample.levels, sample.design.width)


def anchor_estimate(sample: Sample, groups: int, generator: np.random.Generator) -> float:
    """The largest fitted P(S = j given x̃) in each of n₁ groups, averaged as C₁ = (π + K − 2)/(Kπ − 1)."""
    levels = sample.levels
    group = (generator.permutation(sample.person.max() + 1) % groups)[sample.person]
    parts = [chosen for index in range(groups) if (chosen := (group == index) & sample.matched).any()]
    peaks = np.array([_Profile(sample.take(part)).certainty(1.0).max() for part in parts])
    peaks = np.maximum(peaks, 1 / levels + 1e-6)
    c1 = float(np.mean((peaks + levels - 2) / (levels * peaks - 1)))
    return (c1 + levels - 2) / (levels * c1 - 1)


def estimate_noise(sample: Sample, options: FitOptions, generator: np.random.Generator) -> NoiseEstimate:
    """The interval and the verdict on identification come from the likelihood under either estimator."""
    found = likelihood_estimate(sample)
    keep = found.keep_probability
    if options.noise_estimator == "anchor":
        keep = anchor_estimate(sample, options.anchor_groups, generator)
    return with_margin(found, keep + options.noise_margin, sample.levels)
