"""The first sum, A = Σ e_i ⊗ v_i z_i, and from it p(d given x̃) and the chance g(x̃) of having a record.

Its mean is Σ v_i g_i Q p_i ⊗ z_i. It is weighted by exposure, as the unaware price averages the groups.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from shared.caching import cached_property
from shared.design.design import Design
from shared.parallel.blocks import Backend, by_blocks
from shared.records import Floats
from shared.solver.mixture import MANY_LEVELS
from shared.solver.scoring import Ridge
from ttp_service.noise.channel import Channel
from ttp_service.residual.moments import Model, Point, Solution, Sums, solve_moments
from ttp_service.residual.populations import Populations
from ttp_service.residual.whitening import CONSTANT, levelling, outlier_bound, shrinkage, whitening
from ttp_service.sums.layout import Layout, Squares
from ttp_service.sums.measuring import Measure, Query
from ttp_service.sums.softmax import contrasts, project_onto_simplex, softmax

# The prior on g is centred here, at 95%.
_RECORD_LOGIT = 3.0
# The fit of g starts at the matched share, kept within this range.
_STARTING_SHARE_RANGE = (1e-4, 0.95)
# Under privacy noise, each person's vector is clipped at this quantile of the norms.
_CLIPPING_QUANTILE = 0.9
# The ridges' strengths. For the levels of a factor, they are where learning starts.
_INTERCEPT_RIDGE = 0.1
_NUMBER_RIDGE = 0.5
_WEAK_LEVEL_RIDGE = 4.0
_STRONG_LEVEL_RIDGE = 100.0
_RECORD_LEVEL_RIDGE = 1.0


def measure_membership(layout: Layout, v: Floats, measure: Measure, parts: int) -> Sums:
    """Measure the first sum, with the pull of any one person bounded."""
    peers = layout.peers
    basis = whitening(layout)
    weights = v / peers.mean(v)
    if measure.noise(parts):
        weights = weights * levelling(layout, basis)
        norms = layout.person_norms(weights, basis)
        bound = peers.quantile(norms[norms > 0], _CLIPPING_QUANTILE)
        weights = weights * shrinkage(norms, bound)[layout.person] / bound
    elif np.ptp(peers.extremes(v)) > 0 or peers.any(layout.repeated):
        exposures = np.bincount(layout.person, weights).astype(float)
        weights = weights * shrinkage(exposures, outlier_bound(exposures, peers))[layout.person]
    query = Query(layout, weights, basis)
    return Sums(query, measure(query, parts), measure.noise(parts), Squares(layout, weights))


def matched_share(sums: Sums) -> tuple[float, float]:
    """Return the share of the exposure that has a record, and the standard deviation of the privacy noise in it."""
    total = sums.query.basis.constant * sums.query.layout.peers.sum(sums.query.weights)
    matched = sums.measured[:, CONSTANT].sum()
    noise = sums.noise * np.sqrt(len(sums.measured))
    return float(matched / total), float(noise / total)


class _Chances(NamedTuple):
    # p, as (levels, cells).
    propensities: Floats
    # g for each cell.
    record_chances: Floats


def _chances(scores: Floats, levels: int) -> _Chances:
    """Turn scores into p and g. The first levels − 1 rows are p's contrasts, and any further row is g's logit."""
    record_chances = expit(_RECORD_LOGIT + scores[-1]) if len(scores) == levels else np.ones(scores.shape[1])
    return _Chances(softmax(scores[: levels - 1]), record_chances)


def _formula(levels: int, scores: Floats, weights: Floats) -> Point:
    """Evaluate the first sum's model, in which group d adds weight · g · p_d."""
    propensities, record_chances = _chances(scores, levels)
    expected = propensities * (record_chances * weights)
    extra = expected * (1 - record_chances) if len(scores) == levels else None
    return Point(expected, tilt=expected, chances=propensities * record_chances, extra=extra)


def membership_ridges(design: Design, own_factors: int, levels: int) -> list[Ridge]:
    """Return the ridges on p's coefficients. Factors after the first `own_factors` are bands that the TTP added."""
    across = np.eye(levels - 1)
    ridges = [Ridge(across, np.arange(1), _INTERCEPT_RIDGE), Ridge(across, design.number_columns, _NUMBER_RIDGE)]
    for factor, columns in enumerate(design.level_columns):
        # Shrinking a real proxy would leave part of its effect in the fair price, so learning starts
        # weak for the insurer's own small factors.
        starts_weak = factor < own_factors and len(columns) <= MANY_LEVELS
        start = _WEAK_LEVEL_RIDGE if starts_weak else _STRONG_LEVEL_RIDGE
        ridges.append(Ridge(across, columns, start, learned=True))
    return ridges


def _with_record_ridges(ridges: list[Ridge], design: Design, levels: int) -> list[Ridge]:
    """Extend p's ridges to a model that has a last row of coefficients for g."""
    for_groups = [Ridge(np.pad(each.across, (0, 1)), each.columns, each.strength, each.learned) for each in ridges]
    last = np.diag(np.arange(levels) == levels - 1).astype(float)
    for_record = [Ridge(last, np.arange(1), _INTERCEPT_RIDGE), Ridge(last, design.number_columns, _NUMBER_RIDGE)]
    for_record += [Ridge(last, columns, _RECORD_LEVEL_RIDGE, learned=True) for columns in design.level_columns]
    return for_groups + for_record


@dataclass(frozen=True)
class Membership:
    """The fitted model of who is in which group, and of who has a record."""

    sums: Sums
    channel: Channel
    solution: Solution
    populations: Populations | None = None

    @cached_property
    def layout(self) -> Layout:
        """The rows as `logits` reads them: with the TTP's bands, but without any populations."""
        layout = self.sums.query.layout
        return replace(layout, cells=self.populations.taken_from(layout.cells)) if self.populations else layout

    @cached_property
    def _by_cell(self) -> _Chances:
        cells = self.sums.query.layout.cells

        def of_block(block: slice) -> Floats:
            scores = cells.take(block).scores(self.solution.coefficients)
            return np.vstack(_chances(scores, self.channel.levels))

        stacked = by_blocks(of_block, cells.rows)
        return _Chances(propensities=stacked[:-1], record_chances=stacked[-1])

    @property
    def propensities(self) -> Floats:
        """p, the chance of each group, as (levels, cells)."""
        return self._by_cell.propensities

    @property
    def record_chances(self) -> Floats:
        """g, the chance of having a record, for each cell."""
        return self._by_cell.record_chances

    @cached_property
    def variance_ratios(self) -> Floats:
        """For each cell, the expected variance of the true group, over the variance that the fitted p gives it.

        Shrinking p makes a thin level look more mixed than it is, which would pull δ toward zero. If p is known as
        well as n people would tell it, the ratio is n / (n + 1), and 1 / n = tr(Var(D) · Cov(logits)) / (K − 1).
        """
        layout, propensities = self.sums.query.layout, self.propensities
        basis = contrasts(len(propensities))
        covariance = self.solution.covariance.entries
        means = basis @ propensities
        trace = np.zeros(layout.cells.rows)
        for first in range(len(basis)):
            for second in range(first + 1):
                times_in_sum = 1 if first == second else 2
                group_covariance = (basis[first] * basis[second]) @ propensities - means[first] * means[second]
                trace += times_in_sum * group_covariance * layout.quadratic_forms(covariance.between(first, second))
        return np.asarray(1 / (1 + np.maximum(trace, 0) / len(basis)))

    def logits(self, coefficients: Floats) -> Floats:
        """Convert this model's contrasts, or draws of them, to one row of coefficients for each level."""
        of_groups = coefficients[..., : self.channel.levels - 1, :]
        if self.populations:
            of_groups = self.populations.folded(of_groups, self.sums.query.layout.cells)
        return np.asarray(contrasts(self.channel.levels).T @ of_groups)

    def shares(self, exposure: Floats) -> Floats:
        """Return P*: the mean of p, plus what the ridges leave unexplained of each level's total."""
        query = self.sums.query
        weights = query.layout.by_cell(query.weights) * self.record_chances
        debiasing = self.channel.weights(np.arange(self.channel.levels))
        measured = debiasing @ self.sums.measured[:, CONSTANT] / query.basis.constant
        explained, total_weight, group_exposure, total_exposure = query.layout.peers.total(
            (self.propensities @ weights, weights.sum(), self.propensities @ exposure, exposure.sum())
        )
        fitted = group_exposure / total_exposure
        unexplained = measured - explained
        adjustment = (unexplained - fitted * unexplained.sum()) / total_weight
        return project_onto_simplex(fitted + adjustment)


def _flat_start(sums: Sums, levels: int) -> Floats:
    """Return coefficients under which the groups are equally likely, and g is the matched share everywhere."""
    width = sums.query.layout.cells.width
    if sums.is_complete:
        return np.zeros((levels - 1, width))
    share, _ = matched_share(sums)
    share = np.clip(share, *_STARTING_SHARE_RANGE)
    start = np.zeros((levels, width))
    start[-1, CONSTANT] = np.log(share / (1 - share)) - _RECORD_LOGIT
    return start


def fit_membership(
    sums: Sums, channel: Channel, ridges: list[Ridge], backend: Backend, start: Floats | None = None
) -> Membership:
    """Solve the first sum for p, and also for g if some people have no record."""
    layout, levels = sums.query.layout, channel.levels
    if start is None:
        start = _flat_start(sums, levels)
    if not sums.is_complete:
        ridges = _with_record_ridges(ridges, layout.cells, levels)
    model = Model(partial(_formula, levels), (layout.by_cell(sums.query.weights),))
    solution = solve_moments(sums, model, channel, sums.is_complete, start, ridges, backend)
    return Membership(sums, channel, solution)
