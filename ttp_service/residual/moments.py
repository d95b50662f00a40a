"""Solves measured sums for a model's coefficients β, by the generalised method of moments.

The residual r(β) is the measured sums less their expected values. With C the sums' covariance and P the ridges' prior
precision, Gauss–Newton steps minimise rᵀ C⁻¹ r + βᵀ P β. Start at `solve_moments`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from shared.caching import cached_property
from shared.design.arrowhead import Arrowhead
from shared.parallel.blocks import Backend, Block, Terms
from shared.records import Floats
from shared.solver.elimination import CholeskyFactor, Inverse
from shared.solver.scoring import Ridge, learn_strengths, prior_precision
from ttp_service.noise.channel import Channel
from ttp_service.residual.jacobian import WhitenedJacobian
from ttp_service.residual.sandwich import ErrorSource, draw_coefficient_errors
from ttp_service.residual.whitening import CONSTANT
from ttp_service.sums.layout import Squares
from ttp_service.sums.measuring import Query
from ttp_service.sums.softmax import contrasts

_MAX_STEPS = 40
# The Newton decrement is the squared distance to the optimum, in standard errors.
_TOLERANCE = 1e-3
# Within this decrement, the sums' covariance is not worked out again.
_NEAR = 3.0
# After this many steps, a larger decrement is accepted.
_PATIENCE = 10
_ACCEPTABLE = 0.1
# The ridges' strengths have settled once their logarithms move less than this.
_STRENGTH_TOLERANCE = 0.05
# The line search halves a step until it gains this share of the decrement (Armijo's rule).
_SUFFICIENT_DECREASE = 0.2
_MOST_HALVINGS = 20
# Under privacy noise, everyone has a record unless the total is this many standard errors short, or a χ² test on all
# the coordinates rejects that at this level.
_MOST_MISSING = 2
_COMPLETENESS_LEVEL = 0.01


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
    """A query together with what *measure* returned for it."""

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
        everyone = basis.times(layout.totals(layout.by_cell(self.query.weights)))
        missing = everyone - self.measured.sum(axis=0)
        if not self.noise:
            return bool(abs(missing[CONSTANT]) <= 1e-10 * abs(everyone[CONSTANT]))
        missing /= self.noise * np.sqrt(len(self.measured))
        critical_value = chdtri(len(missing), _COMPLETENESS_LEVEL)
        return bool(missing[CONSTANT] < _MOST_MISSING and missing @ missing < critical_value)


@dataclass(frozen=True)
class Solution:
    coefficients: Floats
    # With the prior's variance, which stands in for the bias of shrinking.
    covariance: Inverse
    # Half the weighted sum of squares that is left.
    misfit: float
    # Where the sums were weighted by a model of their variance, `covariance` is only the bread of a sandwich.
    sources: Sequence[ErrorSource] = ()

    def errors(self, count: int, generator: np.random.Generator) -> Floats:
        return draw_coefficient_errors(self.covariance, self.sources, count, generator)


def _terms(block: Block, formula: Formula, mixing: Floats, coefficients: Floats, slopes: bool) -> Terms:
    """Return one block's expected sums and, if `slopes` is set, the Gram matrices of their Jacobian, row by row.

    `mixing` takes the true levels to the combinations of stored levels that are solved.
    """
    # A trial step may overflow; the line search rejects its misfit.
    with np.errstate(all="ignore"):
        point = formula(block.matrix.times(coefficients), *block.data)
        totals = block.matrix.totals(mixing @ point.expected)
    if not slopes:
        return (totals,)
    basis = contrasts(len(point.tilt))
    centres = basis @ point.tilt / np.maximum(point.tilt.sum(axis=0), 1e-300)
    grams = []
    for row, mix in enumerate(mixing):
        # The total over the levels does not move with a contrast between them.
        is_total = row >= len(basis)
        if is_total:
            nothing = Arrowhead.block_diagonal(block.matrix.partition, np.zeros((1, 1, block.matrix.width)))
            grams += [nothing] * len(basis)
        else:
            for contrast, centre in zip(basis, centres, strict=True):
                grams.append(block.matrix.gram((mix * contrast) @ point.tilt - mix @ point.tilt * centre))
        if point.extra is not None:
            grams.append(block.matrix.gram(mix @ point.extra))
    return totals, *grams


class _Linearised(NamedTuple):
    residual: Floats
    # Of the expected sums, by the coefficients.
    jacobian: WhitenedJacobian


class _Problem:
    """The sums enter as contrasts between levels, and as their total if some people may lack a record."""

    def __init__(self, sums: Sums, model: Model, channel: Channel, complete: bool, backend: Backend) -> None:
        levels = channel.levels
        self._sums = sums
        self._model = model
        self._noise = channel.matrix
        self._report_weights, self._reports = channel.outcomes
        total_rows = 0 if complete else 1
        self._rotation = np.vstack([contrasts(levels), np.full((total_rows, levels), levels**-0.5)])
        self._summation = backend(sums.query.layout.blocks(*model.data))

    def _expected(self, coefficients: Floats, *, slopes: bool) -> Terms:
        """Add up `_terms` over the whole book."""
        terms = self._summation(_terms, self._model.formula, self._rotation @ self._noise, coefficients, slopes)
        return self._sums.query.layout.peers.total(terms)

    def _residual_from(self, totals: Floats) -> Floats:
        return np.asarray(self._rotation @ self._sums.measured - self._sums.query.basis.times(totals))

    def residual(self, coefficients: Floats) -> Floats:
        """Return the measured sums less their expected values."""
        (totals,) = self._expected(coefficients, slopes=False)
        return self._residual_from(totals)

    def linearised(self, coefficients: Floats, root: CholeskyFactor) -> _Linearised:
        totals, *grams = self._expected(coefficients, slopes=True)
        heads = len(coefficients)
        by_row = [grams[start : start + heads] for start in range(0, len(grams), heads)]
        return _Linearised(self._residual_from(totals), WhitenedJacobian(by_row, self._sums.query.basis, root))

    def _report_chances(self, coefficients: Floats) -> Floats:
        """Return each cell's chance of each report."""
        by_block = []
        for block in self._sums.query.layout.blocks(*self._model.data):
            point = self._model.formula(block.matrix.times(coefficients), *block.data)
            by_block.append(self._reports @ point.chances)
        return np.hstack(by_block)

    def covariance(self, coefficients: Floats, squares: Squares) -> Arrowhead:
        """Return the sums' covariance. Each person reports one level or none, so their part is multinomial."""
        basis, rotation = self._sums.query.basis, self._rotation @ self._report_weights
        reports = self._report_chances(coefficients)
        means = rotation @ reports
        grams: list[list[Arrowhead]] = []
        for first in range(len(rotation)):
            grams.append([])
            for second in range(first + 1):
                of_reports = (rotation[first] * rotation[second]) @ reports - means[first] * means[second]
                grams[first].append(basis.around(squares.gram(of_reports)))
        covariance = Arrowhead.of_lower_triangle(grams)
        jitter = 1e-10 * covariance.diagonal().max()
        return covariance.plus_diagonal(self._sums.noise**2 + jitter + 1e-100)


def solve_moments(
    sums: Sums, model: Model, channel: Channel, complete: bool, start: Floats, ridges: Sequence[Ridge], backend: Backend
) -> Solution:
    """Fit the model to the sums, and learn the ridges' strengths along the way.

    `complete` says that everyone has a record. The ridges always leave a solution, so this never refuses.
    """
    problem = _Problem(sums, model, channel, complete, backend)
    coefficients = start
    strengths = np.array([ridge.strength for ridge in ridges])
    decrement = np.inf
    for iteration in range(_MAX_STEPS):
        # With a large factor each of these is large, so the last step's go before the next are made.
        jacobian = information = covariance = None
        # Dividing by the covariance's Cholesky factor turns this into ordinary least squares.
        if decrement > _NEAR or iteration == 1:
            root = CholeskyFactor(problem.covariance(coefficients, sums.squares))
        residual, jacobian = problem.linearised(coefficients, root)
        squares = float(np.sum(root.solve(residual) ** 2))
        information = jacobian.information()
        gradient = -jacobian.influence(residual)

        previous_strengths = strengths
        strengths = learn_strengths(ridges, strengths, coefficients, gradient, information)
        prior = prior_precision(ridges, strengths, len(coefficients), information.partition)
        covariance = Inverse(information + prior)
        pull = prior.times(coefficients)
        step = covariance.times(gradient + pull)
        decrement = float(np.vdot(step, gradient + pull))

        # A chance of having a record that is nearly 1 creeps on for ever, and moves nothing else.
        if iteration >= _PATIENCE and decrement < _ACCEPTABLE:
            break
        if decrement < _TOLERANCE and np.abs(np.log(strengths / previous_strengths)).max() < _STRENGTH_TOLERANCE:
            coefficients = coefficients - step
            break

        objective = squares + np.vdot(coefficients, pull)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = coefficients - length * step
            trial_objective = np.sum(root.solve(problem.residual(trial)) ** 2) + np.vdot(trial, prior.times(trial))
            if trial_objective <= objective - _SUFFICIENT_DECREASE * length * decrement + 1e-9:
                coefficients = trial
                break
        else:
            # No step along this direction helps.
            break

    assert jacobian and covariance
    sources = []
    if sums.actual_squares:
        actual = problem.covariance(coefficients, sums.actual_squares)
        sources = [ErrorSource(actual, jacobian.influence), ErrorSource(prior)]
    return Solution(coefficients, covariance, squares / 2, sources)
