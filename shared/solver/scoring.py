"""Penalised Fisher scoring with step control, and ridge strengths learned from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from shared.design.design import Design
from shared.errors import RefusedFitError
from shared.records import Floats, Indices

_MAX_STEPS = 300
_LEARNING_STEPS = 25
_REUSES = 10
# The Newton decrement is the squared distance to the optimum, in standard errors.
_TOLERANCE = 1e-6
_ACCEPTABLE = 1e-2


@dataclass(frozen=True)
class Ridge:
    """The penalty strength/2 · Σ_j b_jᵀ · across · b_j, where b_j is column j of every head."""

    across: Floats
    columns: Indices
    strength: float
    # If learned, `strength` is where learning starts, and counts as one observation.
    learned: bool = False
    # If given, only this one weighted sum of the columns is penalised.
    weights: Floats | None = None
    # If learned: the strength that learning leans to, if not where it starts, and how many observations that counts as.
    leaning: tuple[float, float] | None = None


@dataclass(frozen=True)
class Evaluation:
    loss: float
    gradient: Floats
    # These two cost the most, so they come only when asked for.
    information: Floats | None = None
    dispersion: float = 1.0


@dataclass(frozen=True)
class Optimum:
    coefficients: Floats
    loss: float
    dispersion: float
    prior: Floats
    # The penalised information, from within a fraction of a standard error of the optimum.
    precision: Floats

    def covariance(self) -> Floats:
        return invert(self.precision)


def _cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """The factor, which is in the upper triangle."""
    # Only the ridge holds collinear columns apart, and rounding can swamp it.
    steadied = matrix.copy()
    steadied[np.diag_indices_from(matrix)] *= 1 + 1e-12
    return cho_factor(steadied, overwrite_a=True, check_finite=False)


def _solver(matrix: Floats) -> Callable[[Floats], Floats]:
    factor = _cholesky(matrix)
    return lambda right: np.asarray(cho_solve(factor, right, check_finite=False))


def solve(matrix: Floats, right: Floats) -> Floats:
    return _solver(matrix)(right)


def invert(matrix: Floats) -> Floats:
    inverse = lapack.dpotri(_cholesky(matrix)[0], overwrite_c=True)[0]
    # LAPACK fills the upper triangle alone.
    return np.asarray(np.where(np.tri(len(inverse), dtype=bool), inverse.T, inverse))


def invert_gram(gram: Floats, design: Design) -> Floats:
    """Invert Xᵀ W X for a projection. Every level has a column, so a slight ridge must hold the columns apart.

    A factor's own block is diagonal, so the largest one is eliminated first, by its Schur complement.
    """
    steadied = gram + np.diag(1e-7 * np.diag(gram) + 1e-100)
    largest = max(design.level_columns, key=len, default=np.arange(0))
    others = np.setdiff1d(np.arange(len(gram)), largest)
    diagonal, crossed = np.diag(steadied)[largest], steadied[np.ix_(largest, others)]
    means = crossed / diagonal[:, None]
    of_others = invert(steadied[np.ix_(others, others)] - crossed.T @ means)
    spread = np.empty((len(gram), len(others)))
    spread[others], spread[largest] = np.eye(len(others)), -means
    inverse = spread @ of_others @ spread.T
    inverse[largest, largest] += 1 / diagonal
    return np.asarray(inverse)


def prior_precision(ridges: Sequence[Ridge], strengths: Floats, shape: tuple[int, ...]) -> Floats:
    heads, width = shape
    precision = np.zeros((heads, width, heads, width))
    for ridge, strength in zip(ridges, strengths, strict=True):
        if ridge.weights is None:
            precision[:, ridge.columns, :, ridge.columns] += strength * ridge.across
        else:
            place = np.ix_(np.arange(heads), ridge.columns, np.arange(heads), ridge.columns)
            precision[place] += strength * np.einsum("kl,i,j->kilj", ridge.across, ridge.weights, ridge.weights)
    return precision.reshape(heads * width, heads * width)


def learn_strengths(
    ridges: Sequence[Ridge], strengths: Floats, at: Floats, gradient: Floats, information: Floats
) -> Floats:
    """Fellner–Schall updates on the quadratic model: strength = effective parameters / squared size."""
    heads, width = at.shape
    strengths = strengths.copy()
    if not any(ridge.learned for ridge in ridges):
        return strengths
    target = information @ at.ravel() - gradient.ravel()
    # Repeating is cheaper than another pass over the rows, while the matrix is small.
    for _ in range(8 if at.size <= 300 else 1):
        covariance = invert(information + prior_precision(ridges, strengths, at.shape))
        estimate = (covariance @ target).reshape(at.shape)
        by_head = covariance.reshape(heads, width, heads, width)
        for index, ridge in enumerate(ridges):
            if ridge.learned:
                chosen = estimate[:, ridge.columns]
                size = np.sum(chosen * (ridge.across @ chosen))
                spread = np.sum(by_head[:, ridge.columns, :, ridge.columns] * ridge.across)
                rank = np.linalg.matrix_rank(ridge.across) * len(ridge.columns)
                effective = max(rank - strengths[index] * spread, 0)
                leaning, count = ridge.leaning or (ridge.strength, 1)
                strengths[index] = (effective + count) / (size + count / leaning)
    return strengths


def _secant_step(base: Callable[[Floats], Floats], moves: Sequence[tuple[Floats, Floats]], gradient: Floats) -> Floats:
    """BFGS: `base` applies the inverse information, and each (move, change of gradient) corrects it."""
    if not moves:
        return base(gradient)
    *earlier, (move, change) = moves
    along = move @ gradient / (move @ change)
    step = _secant_step(base, earlier, gradient - along * change)
    return np.asarray(step + (along - change @ step / (move @ change)) * move)


def minimise(evaluate: Callable[[Floats, bool], Evaluation], start: Floats, ridges: Sequence[Ridge]) -> Optimum:
    """Minimises loss / dispersion plus the ridges, over coefficients of shape (heads, width).

    The strengths and the dispersion are learned until they settle. Near the optimum the information
    is reused, with secant corrections that also make up for its gap to the true Hessian.
    """
    at, here = start.ravel(), evaluate(start, True)
    strengths = np.array([ridge.strength for ridge in ridges])
    dispersion, settled, decrement = here.dispersion, False, np.inf
    moves: list[tuple[Floats, Floats]] = []
    for iteration in range(_MAX_STEPS):
        if here.information is not None:
            if not settled:
                before, dispersion = np.append(strengths, dispersion), here.dispersion
                scaled = (here.gradient / dispersion, here.information / dispersion)
                strengths = learn_strengths(ridges, strengths, at.reshape(start.shape), *scaled)
                change = np.abs(np.log(np.append(strengths, dispersion) / before)).max()
                settled = (change < 0.1 and decrement < 30) or iteration >= _LEARNING_STEPS
                prior = prior_precision(ridges, strengths, start.shape)
            precision = here.information / dispersion + prior
            base, moves = _solver(precision), []
        gradient = here.gradient.ravel() / dispersion + prior @ at
        step = _secant_step(base, moves, gradient)
        decrement = float(step @ gradient)
        if settled and decrement < _TOLERANCE:
            return Optimum((at - step).reshape(start.shape), here.loss, dispersion, prior, precision)
        objective = here.loss / dispersion + at @ prior @ at / 2
        curvature = not settled or decrement > 1 or len(moves) >= _REUSES
        for length in 0.5 ** np.arange(40):
            trial = at - length * step
            there = evaluate(trial.reshape(start.shape), curvature)
            gain = objective - there.loss / dispersion - trial @ prior @ trial / 2
            if gain >= 0.1 * length * decrement - 1e-13 * abs(objective) and np.isfinite(gain):
                break
        else:
            break
        turn = there.gradient.ravel() / dispersion + prior @ trial - gradient
        if turn @ (trial - at) > 0:
            moves.append((trial - at, turn))
        at, here = trial, there
    if decrement < _ACCEPTABLE:
        return Optimum(at.reshape(start.shape), here.loss, dispersion, prior, precision)
    raise RefusedFitError("The fit did not converge. Use fewer factors, wider bands or a larger fit.penalty.")
