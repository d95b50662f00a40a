"""The prior for the territories' effects, their posterior given noisy observations, and the learning of that prior.

A territory's effect is c + b · size + f + e. The constant c is free. The size is the log of the territory's exposure,
since thin territories are often rural ones, and its slope b is shrunk. The field f has the covariance
σ² exp(−distance / range), and e is the territory's own part, with the variance τ². A territory with no position has
σ² + τ² as its own.

An observation has the precision w. With e counted as noise, that becomes w̃ = w / (1 + τ² w), and the field's posterior
precision is the sparse matrix Q + diag(w̃).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from insurer_service.territories.neighbours import NeighbourGraph
from shared.records import Flags, Floats, Record

# The prior is learned on at most about this many territories, in patches spread over the claims.
_PATCHES, _PATCH_SIZE = 8, 250
# Learning starts here, in units of the link, and leans back with these standard deviations of the logarithms.
_USUAL_DEVIATION = 0.12
_LEANINGS = np.array([2.0, 1.5, 1.5])
_FARTHEST_LOG = 5.0
# Sizes level off below this share of the median exposure.
_LEAST_SIZE = 0.1
_SIZE_NEIGHBOURS = 4


class Smoothing(Record):
    """The prior. The two standard deviations are on the link scale."""

    range_km: float
    shared_deviation: float
    own_deviation: float


class Observations(NamedTuple):
    values: Floats
    # Zero for a territory with no policies.
    precisions: Floats


@dataclass(frozen=True)
class Geography:
    # (territories, 3), with NaN where there is no position.
    points: Floats
    is_placed: Flags
    graph: NeighbourGraph
    sizes: Floats

    @classmethod
    def of(cls, points: Floats, sizes: Floats) -> "Geography":
        is_placed = np.isfinite(points[:, 0])
        return cls(points, is_placed, NeighbourGraph.of(points[is_placed]), sizes)


def territory_sizes(points: Floats, exposure: Floats) -> Floats:
    """Return the log of each territory's exposure. One with none is taken to be like its nearest neighbours."""
    from scipy.spatial import KDTree

    is_observed, is_placed = exposure > 0, np.isfinite(points[:, 0])
    sizes = np.log(exposure + _LEAST_SIZE * np.median(exposure[is_observed]))
    sizes -= sizes[is_observed].mean()
    known, unknown = is_observed & is_placed, ~is_observed & is_placed
    sizes[~is_observed] = 0
    if known.any() and unknown.any():
        ranks = list(range(1, min(_SIZE_NEIGHBOURS, known.sum()) + 1))
        sizes[unknown] = sizes[known][KDTree(points[known]).query(points[unknown], ranks)[1]].mean(axis=1)
    return np.asarray(sizes)


class _Trend(NamedTuple):
    """c + b · size, by generalised least squares."""

    values: Floats
    # What integrating c and b out adds to the deviance.
    cost: float


class Posterior:
    def __init__(self, geography: Geography, prior: Smoothing, precisions: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._is_placed, self._precisions = geography.is_placed, precisions
        self._trend_columns = np.array([np.ones(len(precisions)), geography.sizes])
        # The slope is expected to be of the size of the territories' other differences.
        self._trend_prior = np.diag([0, 1 / (prior.own_deviation**2 + prior.shared_deviation**2)])
        self._own_variances = prior.own_deviation**2 + prior.shared_deviation**2 * ~geography.is_placed
        self._weights = precisions / (1 + self._own_variances * precisions)
        root, log_determinant = geography.graph.precision_root(prior.range_km)
        self._root = root / prior.shared_deviation
        self._log_determinant_of_prior = log_determinant - 2 * root.shape[0] * np.log(prior.shared_deviation)
        matrix = self._root.T @ self._root + sparse.diags_array(self._weights[self._is_placed])
        self._factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _field(self, values: Floats) -> Floats:
        """Return the posterior mean of f, for observations from which the trend has been taken off."""
        field = np.zeros(len(values))
        field[self._is_placed] = self._factor.solve((self._weights * values)[self._is_placed])
        return field

    def _whitened(self, values: Floats) -> Floats:
        """Multiply by the inverse of the observations' covariance."""
        return self._weights * (values - self._field(values))

    def _trend(self, values: Floats) -> _Trend:
        whitened = np.array([self._whitened(column) for column in self._trend_columns])
        precision = whitened @ self._trend_columns.T + self._trend_prior
        coefficients = np.linalg.solve(precision, whitened @ values)
        of_determinants = np.linalg.slogdet(precision)[1] - np.log(self._trend_prior.trace())
        return _Trend(
            coefficients @ self._trend_columns, of_determinants + coefficients @ self._trend_prior @ coefficients
        )

    def mean(self, values: Floats) -> Floats:
        trend = self._trend(values).values
        rest = values - trend
        return np.asarray(trend + self._field(rest) + self._own_variances * self._whitened(rest))

    def deviance(self, values: Floats) -> float:
        """Return −2 times the log of the marginal likelihood, up to a constant."""
        trend = self._trend(values)
        of_own_parts = np.log1p(self._own_variances * self._precisions).sum()
        of_field = np.log(self._factor.U.diagonal()).sum() - self._log_determinant_of_prior
        squares = (values - trend.values) @ self._whitened(values - trend.values)
        return float(of_own_parts + of_field + trend.cost + squares)

    def errors(self, count: int, generator: np.random.Generator) -> Floats:
        """Draw the effects' errors given the trend, as (count, territories)."""
        shape = (self._root.shape[0], count)
        gradients = self._root.T @ generator.standard_normal(shape)
        gradients += np.sqrt(self._weights[self._is_placed])[:, None] * generator.standard_normal(shape)
        field = np.zeros((count, len(self._weights)))
        field[:, self._is_placed] = self._factor.solve(gradients).T
        # The share of a territory's error that its own observation does not correct.
        left = 1 / (1 + self._own_variances * self._precisions)
        return np.asarray(left * field + np.sqrt(self._own_variances * left) * generator.standard_normal(field.shape))


def _patches(geography: Geography, precisions: Floats) -> Flags:
    """Choose the territories to learn from: all that were observed, or some compact patches of them."""
    is_observed = precisions > 0
    candidates = np.flatnonzero(is_observed & geography.is_placed)
    if len(candidates) <= _PATCHES * _PATCH_SIZE:
        return np.asarray(is_observed)
    points, chosen = geography.points[candidates], np.zeros(len(precisions), bool)
    along = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    cumulative = np.cumsum(precisions[candidates][along])
    for centre in along[cumulative.searchsorted((np.arange(_PATCHES) + 0.5) * cumulative[-1] / _PATCHES)]:
        distances = np.linalg.norm(points - points[centre], axis=1)
        chosen[candidates[np.argsort(distances, kind="stable")[:_PATCH_SIZE]]] = True
    return chosen


def _prior_at(logs: Floats) -> Smoothing:
    range_km, shared, own = np.exp(logs).tolist()
    return Smoothing(range_km=range_km, shared_deviation=shared, own_deviation=own)


def _logs_of(prior: Smoothing) -> Floats:
    return np.log([prior.range_km, prior.shared_deviation, prior.own_deviation])


def usual_prior(geography: Geography, unit: float) -> Smoothing:
    """Guess a prior from the map alone. `unit` is 1, or under the identity link the size of a typical price."""
    placed = geography.points[geography.is_placed]
    extent = max(float(np.linalg.norm(np.ptp(placed, axis=0))), 1e-3)
    # Halfway, on the log scale, between the spacing of the territories and the size of the whole region.
    range_km = extent / len(placed) ** 0.25
    return Smoothing(range_km=range_km, shared_deviation=_USUAL_DEVIATION * unit, own_deviation=_USUAL_DEVIATION * unit)


def learn_prior(geography: Geography, observed: Observations, unit: float, start: Smoothing) -> Smoothing:
    """Maximise the marginal likelihood, leaning a little toward the usual prior."""
    from scipy.optimize import minimize

    usual = _logs_of(usual_prior(geography, unit))
    chosen = _patches(geography, observed.precisions)
    if not geography.is_placed[chosen].any():
        return start
    part = Geography.of(geography.points[chosen], geography.sizes[chosen])

    def objective(logs: Floats) -> float:
        deviance = Posterior(part, _prior_at(logs), observed.precisions[chosen]).deviance(observed.values[chosen])
        return deviance + float(np.sum(((logs - usual) / _LEANINGS) ** 2))

    first = _logs_of(start)
    bounds = [(each - _FARTHEST_LOG, each + _FARTHEST_LOG) for each in usual]
    # A deviance within a hundredth of its least is as good.
    options: Any = {"eps": 1e-4, "gtol": 0.05, "ftol": 0.01 / max(abs(objective(first)), 1), "maxiter": 30}
    return _prior_at(minimize(objective, first, method="L-BFGS-B", bounds=bounds, options=options).x)
