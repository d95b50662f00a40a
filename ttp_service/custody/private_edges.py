"""Quantiles that are themselves differentially private, for a private set.

An exact quantile lets one person's value move an edge, and so change the stored band of everyone near it.

**The argument.** The edges are chosen from a public grid, by OpenDP's exponential mechanism. The middle edge is chosen
first, then the middle edge of each side, and so on. A person is on one side only, so each round costs one choice.
Changing a value removes it and adds another, which is a distance of 2 on one side, or of 1 on each of two, and that
costs less. The rounds' ρ add up, with that of the noisy counts that decide a refusal. Given the edges, each person's
band follows from their own value, which is where the argument in `ttp_service/release/__init__.py` starts.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from shared.records import Floats
from ttp_service.release.accounting import UNITS_PER_RHO, units_of

_CHANGED_VALUE = 2
# The edges take a tenth of a set's budget, and no more than one default fit.
_SHARE_OF_BUDGET, _MOST_EPSILON = 10, 1.0
_SHARE_FOR_COUNTS = 0.1
_SMALLEST_POWER, _LARGEST_POWER = -4, 10
_SAFETY = 1 + 1e-6


def cost_of_edges(release_epsilon: float) -> int:
    """In the ledger's units."""
    return min(units_of(release_epsilon) // _SHARE_OF_BUDGET, units_of(_MOST_EPSILON))


@cache
def _grid() -> Floats:
    """Zero, and every number of three significant digits from 0.0001 to ten billion, with either sign."""
    powers = range(_SMALLEST_POWER - 2, _LARGEST_POWER - 2)
    positive = np.array([float(f"{digits}e{power}") for power in powers for digits in range(100, 1000)])
    return np.concatenate([-positive[::-1], [0.0], positive])


@dataclass(frozen=True)
class PrivateQuantiles:
    units: int
    # A repeatable study, which promises nothing, brings its own randomness.
    study: np.random.Generator | None = None

    def _choose(self, values: Floats, candidates: Floats, share: float, rho: float) -> float:
        """Return the candidate that has about this share of the sorted values below it."""
        scale = _SAFETY * _CHANGED_VALUE * max(share, 1 - share) / math.sqrt(2 * rho)
        if self.study is not None:
            below, above = values.searchsorted(candidates), len(values) - values.searchsorted(candidates, "right")
            misses = np.abs((1 - share) * below - share * above)
            return float(candidates[np.argmax(self.study.gumbel(0, scale, len(candidates)) - misses)])
        from opendp import domains, measurements, measures, metrics, mod

        mod.enable_features("contrib")
        space = domains.vector_domain(domains.atom_domain(T=float, nan=False)), metrics.symmetric_distance()
        measure = measures.zero_concentrated_divergence()
        quantile = measurements.make_private_quantile(*space, measure, candidates.tolist(), share, scale)
        # OpenDP rounds the share to four digits, which may add a little.
        while quantile.map(_CHANGED_VALUE) > rho:
            scale *= 1.001
            quantile = measurements.make_private_quantile(*space, measure, candidates.tolist(), share, scale)
        return float(quantile(values.tolist()))

    def _split(self, values: Floats, candidates: Floats, bands: int, rho: float) -> list[float]:
        if bands == 1:
            return []
        lower = bands // 2
        upper = bands - lower
        # Each side keeps enough candidates for its own edges.
        edge = self._choose(values, candidates[lower - 1 : len(candidates) - (upper - 1)], lower / bands, rho)
        below = self._split(values[values < edge], candidates[candidates < edge], lower, rho)
        above = self._split(values[values >= edge], candidates[candidates > edge], upper, rho)
        return [*below, edge, *above]

    def edges(self, values: Floats, bands: int) -> list[float]:
        """`values` has one for each person."""
        rounds = math.ceil(math.log2(bands))
        rho = (1 - _SHARE_FOR_COUNTS) * self.units / UNITS_PER_RHO / rounds / _SAFETY
        return self._split(np.sort(values), _grid(), bands, rho)

    def has_empty_band(self, values: Floats, edges: list[float]) -> bool:
        """Whether noisy counts show clearly that some band has under a quarter of its due."""
        counts = np.bincount(np.searchsorted(edges, values, side="right"), minlength=len(edges) + 1)
        rho = _SHARE_FOR_COUNTS * self.units / UNITS_PER_RHO
        # A changed value takes 1 from one count and adds 1 to another.
        scale = _SAFETY * math.sqrt(2) / math.sqrt(2 * rho)
        if self.study is not None:
            noisy = counts + self.study.normal(0, scale, len(counts))
        else:
            from opendp import domains, measurements, metrics

            space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T=float)
            gaussian = measurements.make_gaussian(*space, scale=scale)
            if not gaussian.map(math.sqrt(2) * (1 + 1e-12)) <= rho:
                raise RuntimeError("the noise is too small for what the counts are charged")
            noisy = np.array(gaussian(counts.tolist()), float)
        return bool(noisy.min() + 2 * scale < noisy.mean() / 4)
