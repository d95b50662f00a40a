"""Penalised Fisher scoring with step control, and ridge strengths learned from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.partition import Partition
from shared.errors import RefusedFitError
from shared.records import Floats, Indices
from shared.solver.elimination import Inverse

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
    information: Arrowhead | None = None
    dispersion: float = 1.0


@dataclass(frozen=True)
class Optimum:
    coefficients: Floats
    loss: float
    dispersion: float
    prior: Arrowhead
    # The inverse of the penalised information, from within a fraction of a standard error of the optimum.
    covariance: Inverse


def prior_precision(ridges: Sequence[Ridge], strengths: Floats, heads: int, partition: Partition) -> Arrowhead:
    by_column = np.zeros((heads, heads, partition.width))
    weighted_sums = []
    for ridge, strength in zip(ridges, strengths, strict=True):
        if ridge.weights is None:
            by_column[..., ridge.columns] += strength * ridge.across[..., None]
            continue
        values, axes = np.linalg.eigh(strength * ridge.across)
        is_kept = values > 1e-12 * values[-1]
        vectors = np.zeros((is_kept.sum(), heads, partition.width))
        vectors[..., ridge.columns] = (axes[:, is_kept] * np.sqrt(values[is_kept])).T[..., None] * ridge.weights
        weighted_sums.append(vectors)
    precision = Arrowhead.block_diagonal(partition, by_column)
    for vectors in weighted_sums:
        precision = precision.plus_outer(vectors)
    return precision


def learn_strengths(
    ridges: Sequence[Ridge], strengths: Floats, at: Floats, gradient: Floats, information: Arrowhead
) -> Floats:
    """Fellner–Schall updates on the quadratic model: strength = effective parameters / squared size."""
    strengths = strengths.copy()
    if not any(ridge.learned for ridge in ridges):
        return strengths
    target = information.times(at) - gradient
    ranks = [np.linalg.matrix_rank(ridge.across) * len(ridge.columns) if ridge.learned else 0 for ridge in ridges]
    # Repeating is cheaper than another pass over the rows, while the matrix is small.
    for _ in range(8 if at.size <= 300 else 1):
        covariance = Inverse(information + prior_precision(ridges, strengths, len(at), information.partition))
        estimate = covariance.times(target)
        by_column = covariance.entries.by_column()
        del covariance
        for index, ridge in enumerate(ridges):
            if ridge.learned:
                chosen = estimate[:, ridge.columns]
                size = np.sum(chosen * (ridge.across @ chosen))
                spread = np.sum(by_column[..., ridge.columns].sum(axis=-1) * ridge.across)
                effective = max(ranks[index] - strengths[index] * spread, 0)
                leaning, count = ridge.leaning or (ridge.strength, 1)
                strengths[index] = (effective + count) / (size + count / leaning)
    return strengths


def _secant_step(inverse: Inverse, moves: Sequence[tuple[Floats, Floats]], gradient: Floats) -> Floats:
    """BFGS: apply the inverse information, as each (move, change of gradient) corrects it."""
    if not moves:
        return inverse.times(gradient)
    *earlier, (move, change) = moves
    curvature = np.vdot(move, change)
    along = np.vdot(move, gradient) / curvature
    step = _secant_step(inverse, earlier, gradient - along * change)
    return np.asarray(step + (along - np.vdot(change, step) / curvature) * move)


def minimise(evaluate: Callable[[Floats, bool], Evaluation], start: Floats, ridges: Sequence[Ridge]) -> Optimum:
    """Minimises loss / dispersion plus the ridges, over coefficients of shape (heads, width).

    The strengths and the dispersion are learned until they settle. Near the optimum the information
    is reused, with secant corrections that also make up for its gap to the true Hessian.
    """
    at, here = start, evaluate(start, True)
    strengths = np.array([ridge.strength for ridge in ridges])
    dispersion, settled, decrement = here.dispersion, False, np.inf
    moves: list[tuple[Floats, Floats]] = []
    for iteration in range(_MAX_STEPS):
        if here.information is not None:
            if not settled:
                before, dispersion = np.append(strengths, dispersion), here.dispersion
                scaled = (here.gradient / dispersion, here.information / dispersion)
                strengths = learn_strengths(ridges, strengths, at, *scaled)
                change = np.abs(np.log(np.append(strengths, dispersion) / before)).max()
                settled = (change < 0.1 and decrement < 30) or iteration >= _LEARNING_STEPS
                prior = prior_precision(ridges, strengths, len(at), here.information.partition)
            covariance, moves = Inverse(here.information / dispersion + prior), []
        pull = prior.times(at)
        gradient = here.gradient / dispersion + pull
        step = _secant_step(covariance, moves, gradient)
        decrement = float(np.vdot(step, gradient))
        if settled and decrement < _TOLERANCE:
            return Optimum(at - step, here.loss, dispersion, prior, covariance)
        objective = here.loss / dispersion + np.vdot(at, pull) / 2
        curvature = not settled or decrement > 1 or len(moves) >= _REUSES
        for length in 0.5 ** np.arange(40):
            trial = at - length * step
            there, trial_pull = evaluate(trial, curvature), prior.times(trial)
            gain = objective - there.loss / dispersion - np.vdot(trial, trial_pull) / 2
            if gain >= 0.1 * length * decrement - 1e-13 * abs(objective) and np.isfinite(gain):
                break
        else:
            break
        turn = there.gradient / dispersion + trial_pull - gradient
        if np.vdot(turn, trial - at) > 0:
            moves.append((trial - at, turn))
        at, here = trial, there
    if decrement < _ACCEPTABLE:
        return Optimum(at, here.loss, dispersion, prior, covariance)
    raise RefusedFitError("The fit did not converge. Use fewer factors, wider bands or a larger fit.penalty.")
