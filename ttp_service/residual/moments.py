"""Solves measured sums for a model's coefficients: penalised Gauss–Newton, weighted by the sums' covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri

from shared.caching import cached_property
from shared.parallel.blocks import Backend, Block, Terms
from shared.records import Floats
from shared.solver.scoring import Ridge, invert, learn_strengths, prior_precision, solve
from ttp_service.sums.layout import Squares
from ttp_service.sums.measuring import Query
from ttp_service.sums.softmax import contrasts

_MAX_STEPS = 40
# The Newton decrement is the squared distance to the optimum, in standard errors.
_TOLERANCE = 1e-3
_NEAR = 3.0
_PATIENCE, _ACCEPTABLE = 10, 0.1


@dataclass(frozen=True)
class Point:
    """A model at some coefficients. Each array is (true levels, cells)."""

    # The total weight that each group is expected to add to the sums.
    expected: Floats
    # t, in d expected_d / d logit_j = t_d (1{d = j} − t_j / Σ t).
    tilt: Floats
    # The chance of having a record and being in each group, as it bears on the sums' variance.
    chances: Floats
    # d expected / d score, for a last row of coefficients that is no contrast between groups.
    extra: Floats | None = None


# From the cells' scores and a model's data. A cluster's workers receive it with every task, so it holds no rows.
Formula = Callable[..., Point]


@dataclass(frozen=True)
class Model:
    formula: Formula
    # Arrays with the cells on their last axis.
    data: tuple[Floats, ...]


@dataclass(frozen=True)
class Sums:
    query: Query
    # (stored levels, dimensions)
    measured: Floats
    noise: float
    # For weighting the sums; and, where that is only a model, for their actual variance.
    squares: Squares
    actual_squares: Squares | None = None

    @cached_property
    def is_complete(self) -> bool:
        """Whether everyone has a record, as far as the noise lets one tell. The levels' total is then public."""
        layout, basis = self.query.layout, self.query.basis
        everyone = basis @ layout.totals(layout.by_cell(self.query.weights))
        missing = everyone - self.measured.sum(axis=0)
        if not self.noise:
            return bool(abs(missing[0]) <= 1e-10 * abs(everyone[0]))
        missing /= self.noise * np.sqrt(len(self.measured))
        return bool(missing[0] < 2 and missing @ missing < chdtri(len(missing), 0.01))


@dataclass(frozen=True)
class Solution:
    coefficients: Floats
    # With the prior's variance, which stands in for the bias of shrinking.
    covariance: Floats
    # Half the weighted sum of squares that is left.
    misfit: float


def _terms(block: Block, formula: Formula, mixing: Floats, coefficients: Floats, slopes: bool) -> Terms:
    # A trial step may overflow; the line search rejects its misfit.
    with np.errstate(all="ignore"):
        point = formula(block.matrix.times(coefficients), *block.data)
        totals = block.matrix.totals(mixing @ point.expected)
    if not slopes:
        return (totals,)
    width, basis = block.matrix.width, contrasts(len(point.tilt))
    centres = basis @ point.tilt / np.maximum(point.tilt.sum(axis=0), 1e-300)
    jacobian = np.zeros((len(mixing), width, len(coefficients), width))
    for row, mix in enumerate(mixing):
        # The total over the levels does not move with a contrast between them.
        for column, contrast in enumerate(basis if row < len(basis) else ()):
            weights = (mix * contrast) @ point.tilt - mix @ point.tilt * centres[column]
            jacobian[row, :, column] = block.matrix.gram(weights)
        if point.extra is not None:
            jacobian[row, :, -1] = block.matrix.gram(mix @ point.extra)
    return totals, jacobian.reshape(len(mixing), width, -1)


class _Problem:
    """The sums enter as contrasts between levels, and as their total if some people may lack a record."""

    def __init__(self, sums: Sums, model: Model, noise: Floats, complete: bool, backend: Backend) -> None:
        levels = len(noise)
        self._sums, self._model, self._noise = sums, model, noise
        self._rotation = np.vstack([contrasts(levels), np.full((0 if complete else 1, levels), levels**-0.5)])
        self._summation = backend(sums.query.layout.blocks(*model.data))

    def _ask(self, coefficients: Floats, slopes: bool) -> Terms:
        terms = self._summation(_terms, self._model.formula, self._rotation @ self._noise, coefficients, slopes)
        return self._sums.query.layout.peers.total(terms)

    def _gap(self, totals: Floats) -> Floats:
        return np.asarray(self._rotation @ self._sums.measured - totals @ self._sums.query.basis.T).ravel()

    def gap(self, coefficients: Floats) -> Floats:
        return self._gap(self._ask(coefficients, False)[0])

    def gap_and_jacobian(self, coefficients: Floats) -> tuple[Floats, Floats]:
        totals, jacobian = self._ask(coefficients, True)
        return self._gap(totals), (self._sums.query.basis @ jacobian).reshape(-1, coefficients.size)

    def covariance(self, coefficients: Floats, squares: Squares) -> Floats:
        """Each person reports one level or none, so their part is multinomial."""
        query, rotation = self._sums.query, self._rotation
        blocks = query.layout.blocks(*self._model.data)
        chances = (self._model.formula(block.matrix.times(coefficients), *block.data).chances for block in blocks)
        reports = np.hstack([self._noise @ each for each in chances])
        means, size = rotation @ reports, len(query.basis)
        covariance = np.empty((len(rotation), size, len(rotation), size))
        for first in range(len(rotation)):
            for second in range(first + 1):
                factor = (rotation[first] * rotation[second]) @ reports - means[first] * means[second]
                covariance[first, :, second] = query.basis @ squares.gram(factor) @ query.basis.T
                covariance[second, :, first] = covariance[first, :, second]
        flat = covariance.reshape(len(rotation) * size, -1)
        flat[np.diag_indices_from(flat)] += self._sums.noise**2 + 1e-10 * np.diag(flat).max() + 1e-100
        return flat


def solve_moments(
    sums: Sums, model: Model, noise: Floats, complete: bool, start: Floats, ridges: Sequence[Ridge], backend: Backend
) -> Solution:
    """`noise` is the channel's matrix. The ridges always leave a solution, so this never refuses."""
    problem, at = _Problem(sums, model, noise, complete, backend), start
    strengths, decrement = np.array([ridge.strength for ridge in ridges]), np.inf
    for iteration in range(_MAX_STEPS):
        if decrement > _NEAR or iteration == 1:
            root = cholesky(problem.covariance(at, sums.squares), lower=True, check_finite=False)
        gap, jacobian = (solve_triangular(root, each, lower=True) for each in problem.gap_and_jacobian(at))
        information, gradient = jacobian.T @ jacobian, -(jacobian.T @ gap).reshape(at.shape)
        before, strengths = strengths, learn_strengths(ridges, strengths, at, gradient, information)
        prior = prior_precision(ridges, strengths, at.shape)
        slope = gradient.ravel() + prior @ at.ravel()
        step = solve(information + prior, slope)
        decrement = float(step @ slope)
        is_settled = decrement < _TOLERANCE and np.abs(np.log(strengths / before)).max() < 0.05
        # A chance of having a record that is nearly 1 creeps on for ever, and moves nothing else.
        if iteration >= _PATIENCE and decrement < _ACCEPTABLE:
            break
        if is_settled:
            at = at - step.reshape(at.shape)
            break
        objective = gap @ gap + at.ravel() @ prior @ at.ravel()
        for length in 0.5 ** np.arange(20):
            trial = at.ravel() - length * step
            left = solve_triangular(root, problem.gap(trial.reshape(at.shape)), lower=True, check_finite=False)
            if left @ left + trial @ prior @ trial <= objective - 0.2 * length * decrement + 1e-9:
                at = trial.reshape(at.shape)
                break
        else:
            break
    covariance = invert(information + prior)
    if sums.actual_squares:
        influence = solve_triangular(root, jacobian, lower=True, trans="T")
        covariance = (
            covariance @ (influence.T @ problem.covariance(at, sums.actual_squares) @ influence + prior) @ covariance
        )
    return Solution(at, covariance, float(gap @ gap / 2))
