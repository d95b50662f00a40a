"""Solves for the groups' ratios at equal factors, from residuals that are centred within every level.

A person of group d has a mean of ω_d times that of everyone with their factors, so Σ p ω = 1. With ψ the debiased
report, the measured moment

    R_d = Σ (ψ_d − p_d) · residual

has the mean Σ weight · p_d (ω_d − 1). Multiplying each ω_d by exp κ_d, and scaling back to Σ p ω = 1, gives one
equation for each group's correction κ_d. Nothing shrinks κ, so the audit is not pulled toward "no difference".
"""

from dataclasses import dataclass

import numpy as np

from shared.parallel.peers import Peers
from shared.records import Floats
from ttp_service.residual.draws import ESTIMATE

_MOST_STEPS = 30
_TOLERANCE = 1e-7
_LONGEST_STEP = 0.5
# A group of a few people may have no solution. Its correction stops here, with a very wide interval.
_LARGEST_CORRECTION = 2.0
_RIDGE = 1e-6


def corrected(shares: Floats, corrections: Floats) -> Floats:
    """Apply κ to the groups' shares s = p ω, which are (levels, rows): s_d(κ) = s_d exp κ_d / Σ_k s_k exp κ_k."""
    tilted = shares * np.exp(corrections)[:, None]
    return np.asarray(tilted / tilted.sum(axis=0))


def _jacobian(shares: Floats, weights: Floats) -> Floats:
    """Return J_dk = ∂ (Σ weight · s_d) / ∂ κ_k = Σ weight · s_d (1{d = k} − s_k)."""
    return np.asarray(np.diag(shares @ weights) - (shares * weights) @ shares.T)


def _inverse(jacobian: Floats) -> Floats:
    """Invert J so that the κ add up to zero. J is singular, since only differences between the κ mean anything."""
    levels = len(jacobian)
    centring = np.eye(levels) - 1 / levels
    ridge = _RIDGE * np.trace(jacobian) + 1e-100
    inverse = np.linalg.inv(jacobian + ridge * np.eye(levels))
    return np.asarray(centring @ inverse @ centring)


@dataclass(frozen=True)
class Equations:
    """The equations Σ weight · s_d(κ) = R_d + Σ weight · p_d, one for each group."""

    # p, as (levels, rows).
    propensities: Floats
    # s = p ω before any correction, as (levels, rows): each group's share of a row's mean.
    shares: Floats
    # How far each row's residual moves if its mean doubles.
    weights: Floats
    peers: Peers

    def solve(self, moments: Floats) -> Floats:
        """Return κ for the moments R. Both are (1 + draws, levels).

        The estimate is found by Newton's method, and its draws by the delta method: κ + J⁻¹ · (the error in R).
        """
        target = moments[ESTIMATE] + self.peers.total(self.propensities @ self.weights)
        corrections = np.zeros(len(target))
        for _ in range(_MOST_STEPS):
            shares = corrected(self.shares, corrections)
            expected, jacobian = self.peers.total((shares @ self.weights, _jacobian(shares, self.weights)))
            inverse = _inverse(jacobian)
            step = np.clip(inverse @ (target - expected), -_LONGEST_STEP, _LONGEST_STEP)
            corrections = np.clip(corrections + step, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            if np.abs(step).max() < _TOLERANCE:
                break
        moment_errors = moments - moments[ESTIMATE]
        return np.asarray(corrections + moment_errors @ inverse)


def offsetting_corrections(shares: Floats, weights: Floats, errors: Floats) -> Floats:
    """Return the change in κ, as (draws, levels), that keeps the equations true when log ω has errors e.

    `errors` is (draws, levels, rows). The change is −J⁻¹ · Σ weight · s_d (e_d − Σ_k s_k e_k).
    """
    mean_errors = np.einsum("kn,rkn->rn", shares, errors)
    moment_errors = np.einsum("kn,rkn->rk", shares * weights, errors - mean_errors[:, None])
    return np.asarray(-moment_errors @ _inverse(_jacobian(shares, weights)))
