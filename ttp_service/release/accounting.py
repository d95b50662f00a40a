"""Between ε at δ = 10⁻⁶, and the ledger's whole units of ρ in zero-concentrated differential privacy."""

import math
from functools import cache, lru_cache
from statistics import NormalDist
from typing import Any

DELTA = 1e-6
UNITS_PER_RHO = 10**12


@cache
def _conversion() -> Any:
    """OpenDP's map from a unit Gaussian's sensitivity to its privacy profile."""
    from opendp import combinators, domains, measurements, metrics, mod

    mod.enable_features("contrib")
    space = domains.atom_domain(T=float, nan=False), metrics.absolute_distance(T=float)
    return combinators.make_zCDP_to_approxDP(measurements.make_gaussian(*space, scale=1.0))


def epsilon_of(units: int) -> float:
    # A unit Gaussian at sensitivity s has ρ = s²/2.
    sensitivity = math.sqrt(2 * units / UNITS_PER_RHO) * (1 + 1e-15)
    return float(_conversion().map(sensitivity).epsilon(DELTA)) if units > 0 else 0.0


@lru_cache(256)
def units_of(epsilon: float) -> int:
    """The most that stays within ε."""
    within, beyond = 0, math.ceil(epsilon * UNITS_PER_RHO) + UNITS_PER_RHO
    while beyond - within > 1:
        middle = (within + beyond) // 2
        within, beyond = (middle, beyond) if epsilon_of(middle) <= epsilon else (within, middle)
    return within


def chance_of_telling(epsilon: float) -> float:
    """The best chance of telling two neighbouring sets apart, each as likely as the other, once all of ε is spent."""
    return NormalDist().cdf(math.sqrt(2 * units_of(epsilon) / UNITS_PER_RHO) / 2)
