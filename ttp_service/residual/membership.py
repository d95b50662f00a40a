"""The first sum, A = Σ e_i ⊗ v_i z_i, and from it p(d given x̃) and the chance g(x̃) of having a record.

Its mean is Σ v_i g_i Q p_i ⊗ z_i. It is weighted by exposure, as the unaware price averages the groups.
"""

from dataclasses import dataclass
from functools import partial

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
from ttp_service.residual.whitening import levelling, outlier_bound, shrinkage, whitening
from ttp_service.sums.layout import Layout, Squares
from ttp_service.sums.measuring import Measure, Query
from ttp_service.sums.softmax import contrasts, project_onto_simplex, softmax

# The prior on g is centred here, at 95%.
_RECORD_LOGIT = 3.0


def measure_membership(layout: Layout, v: Floats, measure: Measure, parts: int) -> Sums:
    peers = layout.peers
    basis, weights = whitening(layout), v / peers.mean(v)
    if measure.noise(parts):
        weights = weights * levelling(layout, basis)
        norms = layout.person_norms(weights, basis)
        bound = peers.quantile(norms[norms > 0], 0.9)
        weights = weights * shrinkage(norms, bound)[layout.person] / bound
    elif np.ptp(peers.extremes(v)) > 0 or peers.any(layout.repeated):
        exposures = np.bincount(layout.person, weights).astype(float)
        weights = weights * shrinkage(exposures, outlier_bound(exposures, peers))[layout.person]
    query = Query(layout, weights, basis)
    return Sums(query, measure(query, parts), measure.noise(parts), Squares(layout, weights))


def matched_share(sums: Sums) -> tuple[float, float]:
    """The share of the exposure that has a record, and the standard deviation of the privacy noise in it."""
    total = sums.query.basis[0, 0] * sums.query.layout.peers.sum(sums.query.weights)
    return float(sums.measured[:, 0].sum() / total), float(sums.noise * np.sqrt(len(sums.measured)) / total)


def _chances(scores: Floats, levels: int) -> tuple[Floats, Floats]:
    """p and g."""
    recorded = expit(_RECORD_LOGIT + scores[-1]) if len(scores) == levels else np.ones(scores.shape[1])
    return softmax(scores[: levels - 1]), recorded


def _formula(levels: int, scores: Floats, weights: Floats) -> Point:
    groups, recorded = _chances(scores, levels)
    expected = groups * (recorded * weights)
    extra = expected * (1 - recorded) if len(scores) == levels else None
    return Point(expected, tilt=expected, chances=groups * recorded, extra=extra)


def membership_ridges(design: Design, own_factors: int, levels: int) -> list[Ridge]:
    """For p alone. Factors after the first `own_factors` are bands that the TTP added."""
    each = np.eye(levels - 1)
    ridges = [Ridge(each, np.arange(1), 0.1), Ridge(each, design.number_columns, 0.5)]
    for factor, columns in enumerate(design.level_columns):
        # Shrinking a real proxy would leave part of its effect in the fair price, so learning starts
        # weak for the insurer's own small factors.
        start = 100.0 if factor >= own_factors or len(columns) > MANY_LEVELS else 4.0
        ridges.append(Ridge(each, columns, start, learned=True))
    return ridges


def _with_record_ridges(ridges: list[Ridge], design: Design, levels: int) -> list[Ridge]:
    last = np.diag(np.arange(levels) == levels - 1).astype(float)
    own = [Ridge(last, np.arange(1), 0.1), Ridge(last, design.number_columns, 0.5)]
    own += [Ridge(last, columns, 1.0, learned=True) for columns in design.level_columns]
    return [Ridge(np.pad(r.across, (0, 1)), r.columns, r.strength, r.learned) for r in ridges] + own


@dataclass(frozen=True)
class Membership:
    sums: Sums
    channel: Channel
    solution: Solution

    @cached_property
    def _by_cell(self) -> tuple[Floats, Floats]:
        cells, coefficients = self.sums.query.layout.cells, self.solution.coefficients
        both = by_blocks(
            lambda rows: np.vstack(_chances(cells.take(rows).scores(coefficients), self.channel.levels)), cells.rows
        )
        return both[:-1], both[-1]

    @property
    def groups(self) -> Floats:
        """p, as (levels, cells)."""
        return self._by_cell[0]

    @property
    def recorded(self) -> Floats:
        """g for each cell."""
        return self._by_cell[1]

    @cached_property
    def mixing(self) -> Floats:
        """For each cell, the expected variance of the true group, over the variance that the fitted p gives it.

        Shrinking p makes a thin level look more mixed than it is, which would pull δ toward zero. If p is known as
        well as n people would tell it, the ratio is n / (n + 1), and 1 / n = tr(Var(D) · Cov(logits)) / (K − 1).
        """
        layout, groups = self.sums.query.layout, self.groups
        basis, width = contrasts(len(groups)), layout.cells.width
        rows = len(self.solution.coefficients)
        covariance = self.solution.covariance.reshape(rows, width, rows, width)
        means, trace = basis @ groups, np.zeros(layout.cells.rows)
        for first in range(len(basis)):
            for second in range(first + 1):
                block = covariance[first, :, second]
                both_ways = block if first == second else block + block.T
                of_groups = (basis[first] * basis[second]) @ groups - means[first] * means[second]
                trace += of_groups * layout.quadratic_forms(both_ways)
        return np.asarray(1 / (1 + np.maximum(trace, 0) / len(basis)))

    def logits(self, coefficients: Floats) -> Floats:
        """From this model's rows of coefficients, or draws of them, to one row for each level."""
        return np.asarray(contrasts(self.channel.levels).T @ coefficients[..., : self.channel.levels - 1, :])

    def shares(self, exposure: Floats) -> Floats:
        """P*: the mean of p, plus what the ridges leave unexplained of each level's total."""
        query = self.sums.query
        weights = query.layout.by_cell(query.weights) * self.recorded
        found = self.channel.weights(np.arange(self.channel.levels)) @ self.sums.measured[:, 0] / query.basis[0, 0]
        own = self.groups @ weights, weights.sum(), self.groups @ exposure, exposure.sum()
        explained, all_weights, by_level, all_exposure = query.layout.peers.total(own)
        unexplained, fitted = found - explained, by_level / all_exposure
        return project_onto_simplex(fitted + (unexplained - fitted * unexplained.sum()) / all_weights)


def fit_membership(
    sums: Sums, channel: Channel, ridges: list[Ridge], backend: Backend, start: Floats | None = None
) -> Membership:
    layout, levels = sums.query.layout, channel.levels
    if start is None:
        start = np.zeros((levels - sums.is_complete, layout.cells.width))
        if not sums.is_complete:
            share = np.clip(matched_share(sums)[0], 1e-4, 0.95)
            start[-1, 0] = np.log(share / (1 - share)) - _RECORD_LOGIT
    if not sums.is_complete:
        ridges = _with_record_ridges(ridges, layout.cells, levels)
    model = Model(partial(_formula, levels), (layout.by_cell(sums.query.weights),))
    solution = solve_moments(sums, model, channel.matrix, sums.is_complete, start, ridges, backend)
    return Membership(sums, channel, solution)
