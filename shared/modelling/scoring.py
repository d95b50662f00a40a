"""Penalised Fisher scoring with step control, and ridge strengths learned from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shared.errors import RefusedFitError
from shared.records import Floats, Indices

_MAX_STEPS = 300
_LEARNING_STEPS = 25
# The Newton decrement is the squared distance to the optimum, in standard errors.
_TOLERANCE = 1e-7
_ACCEPTABLE = 1e-2


@dataclass(frozen=True)
class Ridge:
    """The penalty strength/2 · Σ_j b_jᵀ · across · b_j, where b_j is column j of every head."""

    across: Floats
    columns: Indices
    strength: float
    # If learned, `strength` is where learning starts, and counts as one observation.
    learned: bool = False


@dataclass(frozen=True)
class Evaluation:
    loss: float
    gradient: Floats
    information: Floats
    dispersion: float = 1.0


@dataclass(frozen=True)
class Optimum:
    coefficients: Floats
    evaluation: Evaluation
    dispersion: float
    prior: Floats

    def covariance(self) -> Floats:
        return invert(self.evaluation.information / self.dispersion + self.prior)


def solve(matrix: Floats, right: Floats) -> Floats:
    # Only the ridge holds collinear columns apart, and rounding can swamp it.
    steadied = matrix.copy()
    steadied[np.diag_indices_from(matrix)] *= 1 + 1e-12
    factor = cho_factor(steadied, overwrite_a=True, check_finite=False)
    return np.asarray(cho_solve(factor, right, check_finite=False))


def invert(matrix: Floats) -> Floats:
    return solve(matrix, np.eye(len(matrix)))


def _precision(ridges: Sequence[Ridge], strengths: Floats, shape: tuple[int, ...]) -> Floats:
    heads, width = shape
    precision = np.zeros((heads, width, heads, width))
    for ridge, strength in zip(ridges, strengths, strict=True):
        precision[:, ridge.columns, :, ridge.columns] += strength * ridge.across
    return precision.reshape(heads * width, heads * width)


def _learn(ridges: Sequence[Ridge], strengths: Floats, at: Floats, gradient: Floats, information: Floats) -> Floats:
    """Fellner–Schall updates on the quadratic model: strength = effective parameters / squared size."""
    heads, width = at.shape
    strengths = strengths.copy()
    target = information @ at.ravel() - gradient.ravel()
    # Repeating is cheaper than another pass over the rows, while the matrix is small.
    for _ in range(8 if at.size <= 300 else 1):
        covariance = invert(information + _precision(ridges, strengths, at.shape))
        estimate = (covariance @ target).reshape(at.shape)
        by_head = covariance.reshape(heads, width, heads, width)
        for index, ridge in enumerate(ridges):
            if ridge.learned:
                chosen = estimate[:, ridge.columns]
                size = np.sum(chosen * (ridge.across @ chosen))
                spread = np.sum(by_head[:, ridge.columns, :, ridge.columns] * ridge.across)
                rank = np.linalg.matrix_rank(ridge.across) * len(ridge.columns)
                effective = max(rank - strengths[index] * spread, 0)
                strengths[index] = (effective + 1) / (size + 1 / ridge.strength)
    return strengths


def minimise(evaluate: Callable[[Floats], Evaluation], start: Floats, ridges: Sequence[Ridge]) -> Optimum:
    """Minimises loss / dispersion plus the ridges, over coefficients of shape (heads, width)."""
    at, here = start, evaluate(start)
    strengths = np.array([ridge.strength for ridge in ridges])
    dispersion, settled, decrement = here.dispersion, False, np.inf
    for iteration in range(_MAX_STEPS):
        if not settled:
            before = np.append(strengths, dispersion)
            dispersion = here.dispersion
            if any(ridge.learned for ridge in ridges):
                scaled = (here.gradient / dispersion, here.information / dispersion)
                strengths = _learn(ridges, strengths, at, *scaled)
            change = np.abs(np.log(np.append(strengths, dispersion) / before)).max()
            settled = (change < 0.03 and decrement < 10) or iteration >= _LEARNING_STEPS
            prior = _precision(ridges, strengths, at.shape)
        gradient = here.gradient.ravel() / dispersion + prior @ at.ravel()
        step = solve(here.information / dispersion + prior, gradient)
        decrement = float(step @ gradient)
        if settled and decrement < _TOLERANCE:
            return Optimum(at - step.reshape(at.shape), here, dispersion, prior)
        objective = here.loss / dispersion + at.ravel() @ prior @ at.ravel() / 2
        for length in 0.5 ** np.arange(40):
            trial = at.ravel() - length * step
            there = evaluate(trial.reshape(at.shape))
            gain = objective - there.loss / dispersion - trial @ prior @ trial / 2
            if gain >= 0.1 * length * decrement - 1e-13 * abs(objective) and np.isfinite(gain):
                at, here = trial.reshape(at.shape), there
                break
        else:
            break
    if decrement < _ACCEPTABLE:
        return Optimum(at, here, dispersion, prior)
    raise RefusedFitError("The fit did not converge. Use fewer factors, wider bands or a larger fit.penalty.")
