"""The keep probability π, where the custodian does not know it.

P(S = j given x) never exceeds π, so the data bound π from below. They pin it down only if some
policies are anchors, whose level is practically certain.
"""

from functools import cache

import numpy as np

from shared.modelling.blocks import on_threads, split
from shared.modelling.scoring import Optimum, Ridge
from shared.options import FitOptions
from shared.records import Floats
from ttp_service.exact.estimators.classifier import fit_softmax
from ttp_service.exact.estimators.sample import Sample
from ttp_service.numerics.channel import Channel
from ttp_service.numerics.noise_range import NoiseEstimate
from ttp_service.numerics.softmax import softmax

# Half the 95% point of χ² with one degree of freedom.
_CUTOFF = 1.92
_WIDEST_IDENTIFIED = 0.1
_ANCHOR_CERTAINTY = 0.95
_ANCHOR_SHARE = 0.005


def _lowest(levels: int) -> float:
    """Nearer to 1/K than this, the correction amplifies noise beyond use."""
    return 1 / levels + 0.05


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

    def has_anchors(self, keep: float) -> bool:
        certain = self._counts.sum(axis=0) @ (self.certainty(keep) > _ANCHOR_CERTAINTY)
        return bool(certain >= _ANCHOR_SHARE * self._counts.sum())


def likelihood_estimate(sample: Sample) -> NoiseEstimate:
    from scipy.optimize import brentq, minimize_scalar

    profile, lowest = _Profile(sample), _lowest(sample.levels)
    loss = cache(profile.loss)
    grid: list[float] = []
    for keep in np.linspace(1, lowest, 12).tolist():
        grid.append(keep)
        if loss(keep) > min(map(loss, grid)) + 100:
            break
    index = int(np.argmin([loss(keep) for keep in grid]))
    bounds = (grid[min(index + 1, len(grid) - 1)], grid[max(index - 1, 0)])
    refined = float(minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 5e-4}).x)
    best = min(refined, grid[index], key=loss)

    def edge(inside: float, outside: float, level: float) -> float:
        if loss(outside) <= level:
            return outside
        return float(brentq(lambda keep: loss(keep) - level, inside, outside, xtol=5e-4))

    low, high = (edge(best, end, loss(best) + _CUTOFF) for end in (grid[-1], 1.0))
    # π also bends the link, and a bent link gains some likelihood by chance, more with more columns.
    beyond_chance = loss(1.0) - loss(best) > 8 + 2 * np.sqrt(sample.design.width * (sample.levels - 1))
    if high - low <= _WIDEST_IDENTIFIED and profile.has_anchors(best) and (beyond_chance or high == 1):
        return NoiseEstimate(best, low, high, identified=True)
    low = edge(best, grid[-1], loss(1.0) + _CUTOFF)
    # The likelihood's peak is arbitrary here, and tends to the low end, which does the most harm.
    return NoiseEstimate((low + 1) / 2, low, 1.0, identified=False)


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
    keep = round(min(max(keep + options.noise_margin, _lowest(sample.levels)), 1.0), 4)
    return NoiseEstimate(keep, round(min(found.low, keep), 4), round(max(found.high, keep), 4), found.identified)
