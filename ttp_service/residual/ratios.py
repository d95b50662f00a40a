"""The groups' ratios at equal factors, from residuals that are centred within every level.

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

_MOST_STEPS = 30
_SETTLED = 1e-7
_LONGEST_STEP = 0.5
# A group of a few people may have no solution. Its correction stops here, with a very wide interval.
_LARGEST_CORRECTION = 2.0
_RIDGE = 1e-6


def corrected(shares: Floats, corrections: Floats) -> Floats:
    """(levels, rows): each group's share p ω of a row's mean, after the corrections κ."""
    tilted = shares * np.exp(corrections)[:, None]
    return np.asarray(tilted / tilted.sum(axis=0))


def _slopes(shares: Floats, weights: Floats) -> Floats:
    """∂ Σ weight · share_d / ∂ κ_k."""
    return np.asarray(np.diag(shares @ weights) - (shares * weights) @ shares.T)


def _inverse(slopes: Floats) -> Floats:
    """Only differences between the κ mean anything, so they are made to add up to zero."""
    levels = len(slopes)
    centring = np.eye(levels) - 1 / levels
    steadied = slopes + (_RIDGE * np.trace(slopes) + 1e-100) * np.eye(levels)
    return np.asarray(centring @ np.linalg.inv(steadied) @ centring)


@dataclass(frozen=True)
class Equations:
    # (levels, rows): p, and p ω before any correction.
    groups: Floats
    shares: Floats
    weights: Floats
    peers: Peers

    def solve(self, moments: Floats) -> Floats:
        """Return κ for each row of `moments`. The first row is the estimate, and the others are its draws."""
        target = moments[0] + self.peers.total(self.groups @ self.weights)
        corrections = np.zeros(len(target))
        for _ in range(_MOST_STEPS):
            shares = corrected(self.shares, corrections)
            expected, slopes = self.peers.total((shares @ self.weights, _slopes(shares, self.weights)))
            inverse = _inverse(slopes)
            step = np.clip(inverse @ (target - expected), -_LONGEST_STEP, _LONGEST_STEP)
            corrections = np.clip(corrections + step, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            if np.abs(step).max() < _SETTLED:
                break
        return np.asarray(corrections + (moments - moments[0]) @ inverse)


def offsetting_corrections(shares: Floats, weights: Floats, errors: Floats) -> Floats:
    """(draws, levels): how κ makes up for errors in log ω, which are (draws, levels, rows)."""
    mean_errors = np.einsum("kn,rkn->rn", shares, errors)
    moved = np.einsum("kn,rkn->rk", shares * weights, errors - mean_errors[:, None])
    return np.asarray(-moved @ _inverse(_slopes(shares, weights)))
