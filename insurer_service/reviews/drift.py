"""Whether a factor's mix has changed since the fit, by the population stability index.

    index = Σ (p − q) · log(p / q)

Here p and q are a level's shares of the exposure, now and at the fit. Between two samples of one book, of n and m
people, the index over (1/n + 1/m) is about χ² with one degree of freedom fewer than there are levels.
"""

from dataclasses import dataclass

import numpy as np

from insurer_service.reviews.records import Drift
from shared.records import Floats

# By a common rule of thumb, a smaller index is no material change.
MATERIAL_INDEX = 0.1
_FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class Mix:
    """The exposure in each level, and the effective number of people behind it."""

    exposure: Floats
    people: float


def measure_drift(now: Mix, at_fit: Mix, factors: int) -> Drift:
    """An alarm needs an index that is material, and that chance does not explain in any of so many `factors`."""
    from scipy.special import chdtri

    is_present = now.exposure + at_fit.exposure > 0
    p = now.exposure[is_present] / now.exposure.sum()
    q = at_fit.exposure[is_present] / at_fit.exposure.sum()
    # Half a person keeps an empty level's logarithm finite.
    half_person = 0.5 / min(now.people, at_fit.people)
    index = float((p - q) @ np.log((p + half_person) / (q + half_person)))

    scale = 1 / now.people + 1 / at_fit.people
    freedom = max(int(is_present.sum()) - 1, 1)
    by_chance = scale * freedom
    is_significant = index > scale * chdtri(freedom, _FALSE_ALARM_RATE / factors)
    return Drift(index=index, by_chance=by_chance, is_alarm=bool(is_significant and index - by_chance > MATERIAL_INDEX))
