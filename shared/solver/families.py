"""Loss families. A row has a total y over an exposure v, and a mean μ per unit of exposure.

Every loss is linear in (y, v), so rows with equal factors can be merged by adding them, and the
signed weights of the corrected risk can be folded into both.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shared.options import FamilyName
from shared.records import Floats

Link = Literal["log", "logit", "identity"]
_FIXED_POWERS = {"poisson": 1.0, "gamma": 2.0, "gaussian": 0.0, "bernoulli": 1.0}
# Beyond this a logistic mean rounds to 1 and its variance to 0.
LOGIT_BOUND = 30.0


def inverse_link(link: Link, score: Floats) -> Floats:
    if link == "log":
        return np.exp(score)
    if link == "logit":
        return np.asarray(1 / (1 + np.exp(-np.clip(score, -LOGIT_BOUND, LOGIT_BOUND))))
    return score


def link_slope(link: Link, mean: Floats) -> Floats:
    """dμ/dη."""
    if link == "identity":
        return np.ones_like(mean)
    return mean * (1 - mean) if link == "logit" else mean


@dataclass(frozen=True)
class Family:
    name: FamilyName
    tweedie_power: float = 1.5

    @property
    def power(self) -> float:
        return _FIXED_POWERS.get(self.name, self.tweedie_power)

    @property
    def link(self) -> Link:
        return "identity" if self.name == "gaussian" else "logit" if self.name == "bernoulli" else "log"

    def mean(self, score: Floats) -> Floats:
        return inverse_link(self.link, score)

    def score(self, mean: float) -> float:
        if self.link == "identity":
            return mean
        return float(np.log(mean / (1 - mean) if self.link == "logit" else mean))

    def scores(self, means: Floats) -> Floats:
        """Undo `mean`."""
        if self.link == "identity":
            return means
        return np.log(means / (1 - means) if self.link == "logit" else means)

    def slope(self, mean: Floats) -> Floats:
        return link_slope(self.link, mean)

    def variance(self, mean: Floats) -> Floats:
        if self.name == "bernoulli":
            return mean * (1 - mean)
        return mean if self.power == 1 else mean**self.power

    def loss(self, y: Floats, v: Floats, mean: Floats) -> Floats:
        """Half the deviance, less its term in y alone. The derivative in μ is (vμ − y) / V(μ)."""
        if self.name == "poisson":
            return v * mean - y * np.log(mean)
        if self.name == "gamma":
            return y / mean + v * np.log(mean)
        if self.name == "gaussian":
            return (v * mean / 2 - y) * mean
        if self.name == "bernoulli":
            return -y * np.log(mean) - (v - y) * np.log1p(-mean)
        return np.asarray((v * mean / (2 - self.power) - y / (1 - self.power)) * mean ** (1 - self.power))

    def derivatives(self, y: Floats, v: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """The loss's first and second derivatives in η."""
        if self.name in ("poisson", "gaussian", "bernoulli"):
            return v * mean - y, v * self.slope(mean)
        tilt = mean ** (1 - self.power)
        return (v * mean - y) * tilt, ((2 - self.power) * v * mean + (self.power - 1) * y) * tilt

    def deviance(self, y: Floats, v: Floats, mean: Floats) -> Floats:
        if self.name == "bernoulli":
            # A row with an exposure under 1 is still one whole trial, whose chance of a claim is v · μ.
            trials = np.maximum(v, 1)
            v, mean = trials, mean * v / trials
        best = y / v
        if self.link != "identity":
            best = np.clip(best, 1e-200, 1 - 1e-15 if self.link == "logit" else np.inf)
        return 2 * (self.loss(y, v, mean) - self.loss(y, v, best))

    def outside_range(self, y: Floats, v: Floats) -> np.ndarray:
        """Marks responses that this family cannot have. Rows with no exposure may hold a zero."""
        if self.name == "gamma":
            return np.asarray((y < 0) | ((y == 0) & (v > 0)))
        if self.name == "bernoulli":
            return np.asarray((y < 0) | (y > np.maximum(v, 1)))
        return y < 0
