"""Refits each territory's effect on a price, with the other factors held fixed.

A row's claims have the mean v · ratio · g⁻¹(score + its territory's effect), where g is the link. For the fair price,
the ratio is what the territory's mix of groups adds to its claims. So the fair price is smoothed, and the proxy is not.

Each round of Fisher scoring turns a territory's claims into one noisy observation of its effect, and `field` smooths
those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from insurer_service.territories.field import Geography, Observations, Posterior, Smoothing, learn_prior, usual_prior
from shared.caching import cached_property
from shared.records import Floats, Indices
from shared.solver.families import Family

_MOST_ROUNDS = 12
# The prior is learned once a first round has improved the observations.
_LEARNING_ROUND = 1
# In units of the link.
_TOLERANCE = 1e-3
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class TerritoryClaims:
    family: Family
    # For each fitted row. `scores` is the price on the link scale, without the territory's effect.
    territory: Indices
    y: Floats
    v: Floats
    scores: Floats
    # For each territory: its effect before smoothing, its ratio, and the variance of that.
    start: Floats
    ratios: Floats
    ratio_variances: Floats

    @property
    def unit(self) -> float:
        """The size of an effect that counts as large."""
        return float(self.y.sum() / self.v.sum()) if self.family.link == "identity" else 1.0

    def _prices(self, effects: Floats) -> Floats:
        return self.family.mean(self.scores + effects[self.territory])

    @cached_property
    def _exposure(self) -> Floats:
        return self.v * self.ratios[self.territory]

    @cached_property
    def _dispersion(self) -> float:
        prices = self._prices(self.start)
        squares = (self.y - self._exposure * prices) ** 2 / self.family.variance(prices)
        return max(float(squares.sum() / self._exposure.sum()), 1e-100)

    def observed(self, effects: Floats) -> Observations:
        prices = self._prices(effects)
        slopes = self.family.slope(prices)
        weights = slopes / (self._dispersion * self.family.variance(prices))
        gradient = np.bincount(self.territory, weights * (self.y - self._exposure * prices), len(effects))
        information = np.bincount(self.territory, weights * slopes * self._exposure, len(effects))
        steps = np.divide(gradient, information, out=np.zeros(len(effects)), where=information > 0)
        # An error in the ratio is one more error in the observation.
        added_variances = self.ratio_variances * self.unit**2
        return Observations(effects + steps, information / (1 + added_variances * information))


class Smoothed(NamedTuple):
    effects: Floats
    prior: Smoothing
    posterior: Posterior


def smooth(claims: TerritoryClaims, geography: Geography, start: Smoothing | None = None) -> Smoothed:
    """Return each territory's effect at its posterior mode, under a prior that is learned from `start`."""
    effects, prior = claims.start, start or usual_prior(geography, claims.unit)
    longest = np.inf if claims.family.link == "identity" else _LONGEST_STEP
    for round_number in range(_MOST_ROUNDS):
        observed = claims.observed(effects)
        if round_number == _LEARNING_ROUND:
            prior = learn_prior(geography, observed, claims.unit, start=prior)
        posterior = Posterior(geography, prior, observed.precisions)
        steps = (posterior.mean(observed.values) - effects) / claims.unit
        effects = effects + claims.unit * np.clip(steps, -longest, longest)
        if round_number >= _LEARNING_ROUND and np.abs(steps).max() < _TOLERANCE:
            break
    return Smoothed(effects, prior, posterior)
