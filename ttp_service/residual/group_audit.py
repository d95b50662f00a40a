"""Solves the audit's sum for how each group's claims and price differ from others' with the same factors.

A group's cost ratio ρ_d is its expected claims over its fair prices. Its claims divided by ρ_d estimate its fair cost
with no model of the price level, so the gap is never measured against a shrunk price. The heads only give each ratio
its starting value and its shape, and its level is solved here with no ridge. docs/audit-method.md has the method.

Each draw of log ρ has three sources of error:

1. The measured sum (`audit_sums`): the claims' noise, the randomized attribute and any privacy noise. These draws
   are paired with those of the groups' claims, so the two keep their correlation.
2. The slopes of δ: `slope_errors`.
3. How mixed the groups are at equal factors, which scales the result: `_Population.solve`.

The insurer's `audit/gaps.py` turns the draws into the gap's interval.
"""

from dataclasses import dataclass

import numpy as np

from shared.design.matrix import Matrix
from shared.messages import GroupAudit
from shared.parallel.peers import Peers
from shared.records import Floats
from shared.solver.families import link_slope
from ttp_service.residual.audit_sums import CLAIM_RESIDUALS, CLAIMS, EXPOSURE, PREMIUMS, PRICE_RESIDUALS, AuditSums
from ttp_service.residual.draws import EACH_DRAW, ESTIMATE
from ttp_service.residual.effect import Effect
from ttp_service.residual.ratios import Equations, corrected, offsetting_corrections
from ttp_service.residual.within_bands import finer_propensities
from ttp_service.results.released import coarsen

# A ratio is scaled by how mixed the groups are at equal factors, which only the model of p tells. Its relative
# error is taken as this much, and this share of the allowances that are made for the shrinkage of p, for wide bands
# and for people without a record.
_MIXING_ERROR = 0.02
_SHARE_OF_ALLOWANCE = 0.75
# The mean of the people with a record is taken to be within this factor of everyone's.
_LARGEST_SELECTION = 2.0
# Under the identity link, a best estimate may be zero or less. It then counts as this share of the mean.
_LOWEST_PRICE = 1e-3
_DRAWS_AT_ONCE = 50


def solve_audit(
    sums: AuditSums, best_estimates: Floats, slope_errors: Floats, generator: np.random.Generator
) -> GroupAudit:
    """Return each group's totals, cost ratio and price ratio, with their draws.

    `best_estimates` are those of the whole price, as (levels, fitted rows).
    """
    fit, peers = sums.fit, sums.fit.rows.peers
    audit = fit.request.audit
    assert audit is not None
    # One misjudged mix of the groups moves both ratios, so they share these draws.
    normal_draws = generator.standard_normal((len(slope_errors), 1))
    population = _Population.of(sums, normal_draws)
    propensities = population.propensities

    costs = propensities * _positive(best_estimates[:, sums.subset], peers)
    for_claims = population.solve(costs / costs.sum(axis=0), audit.claim_weights, CLAIM_RESIDUALS)
    head_totals = peers.total((propensities * population.exposure) @ (costs / propensities).T)
    log_cost_ratios = _log_cost_ratios(head_totals, fit.shares, for_claims.corrections)
    log_cost_ratios[EACH_DRAW] += slope_errors + for_claims.scale_errors * log_cost_ratios[ESTIMATE]

    # The price starts from no difference between the groups, so its corrections are the log ratios themselves.
    for_price = population.solve(propensities, audit.price_weights, PRICE_RESIDUALS)
    log_price_ratios = for_price.corrections
    log_price_ratios[EACH_DRAW] += for_price.scale_errors * log_price_ratios[ESTIMATE]

    audited_rows = peers.total(len(population.exposure))
    return GroupAudit(
        exposure=_released(sums.totals[..., EXPOSURE]),
        premiums=_released(sums.totals[..., PREMIUMS]),
        claims=_released(sums.totals[..., CLAIMS]),
        log_cost_ratios=_released(log_cost_ratios),
        log_price_ratios=_released(log_price_ratios),
        share_of_rows=round(audited_rows / fit.rows.layout.rows, 6),
    )


@dataclass(frozen=True)
class _Solved:
    # κ of `ratios`, as (1 + draws, levels).
    corrections: Floats
    # (draws, 1): the relative error in the scale of κ.
    scale_errors: Floats


@dataclass(frozen=True)
class _Population:
    """The audited rows, as the model of p describes them."""

    sums: AuditSums
    # p as (levels, rows), with a slope within the bands of each number.
    propensities: Floats
    # These two are `Membership`'s, for each row.
    record_chances: Floats
    variance_ratios: Floats
    # v · g, the exposure that is expected to have a record.
    exposure: Floats
    # The relative size of the adjustments for the shrinkage of p and for wide bands.
    allowance: float
    # (draws, 1), standard normal.
    normal_draws: Floats

    @classmethod
    def of(cls, sums: AuditSums, normal_draws: Floats) -> "_Population":
        fit, request, peers = sums.fit, sums.fit.request, sums.fit.rows.peers
        assert request.audit is not None
        cell = fit.rows.layout.cell[sums.subset]
        record_chances = fit.membership.record_chances[cell]
        variance_ratios = fit.membership.variance_ratios[cell]
        exposure = request.exposure[sums.subset] * record_chances

        positions = request.audit.positions[:, request.fitted]
        measured = sums.position_totals(len(positions))
        banded = fit.membership.propensities.take(cell, axis=1)
        finer = finer_propensities(banded, positions[:, sums.subset], exposure, measured, peers)

        for_shrinkage = 1 - peers.mean(variance_ratios)
        for_wide_bands = _share_explained(finer, banded, exposure, peers)
        return cls(sums, finer, record_chances, variance_ratios, exposure, for_shrinkage + for_wide_bands, normal_draws)

    def solve(self, shares: Floats, weights: Floats, residual_column: int) -> _Solved:
        """Solve one residual's moments for κ. `shares` and `weights` are as in `ratios.Equations`."""
        fit, peers = self.sums.fit, self.sums.fit.rows.peers
        weights = weights[fit.request.fitted][self.sums.subset] * self.record_chances * self.variance_ratios
        group_weights = peers.total(self.propensities @ weights) + 1e-100
        selection = self._selection_ratio(residual_column, group_weights)

        equations = Equations(self.propensities, shares, selection * weights, peers)
        corrections = equations.solve(self.sums.moments(residual_column))

        allowance = self.allowance + abs(selection - 1)
        relative_error = np.hypot(_MIXING_ERROR, _SHARE_OF_ALLOWANCE * allowance)
        return _Solved(corrections, scale_errors=relative_error * self.normal_draws)

    def _selection_ratio(self, residual_column: int, group_weights: Floats) -> float:
        """Return the mean of the people with a record over everyone's, where the groups mix.

        It is not 1 if a costlier group answers less often. `group_weights` is Σ p_d · weight. The groups mix most
        where the smaller ones live, so those count most.
        """
        emphasis = 1 - group_weights / group_weights.sum()
        residuals = self.sums.propensity_totals(residual_column)[ESTIMATE]
        excess = emphasis @ residuals / (emphasis @ group_weights)
        return float(np.clip(1 + excess, 1 / _LARGEST_SELECTION, _LARGEST_SELECTION))


def _positive(best_estimates: Floats, peers: Peers) -> Floats:
    """Raise the best estimates to a small positive floor. The first group's mean sets its scale."""
    return np.maximum(best_estimates, _LOWEST_PRICE * peers.mean(np.abs(best_estimates[0])))


def _share_explained(finer: Floats, banded: Floats, exposure: Floats, peers: Peers) -> float:
    """Return the share of the groups' variance within the bands that the positions in the bands explain."""
    explained = np.sum((finer - banded) ** 2 @ exposure)
    variance = np.sum(banded * (1 - banded) @ exposure)
    explained, variance = peers.total((explained, variance))
    return float(explained / max(variance, 1e-100))


def _log_cost_ratios(head_totals: Floats, shares: Floats, corrections: Floats) -> Floats:
    """Return log ρ as (1 + draws, levels). The draws are linear in the errors of κ.

        ρ_d = H_dd exp κ_d / Σ_k P*_k H_dk exp κ_k

    H_dk is `head_totals`, the total of head k over the members of group d. P* is `shares`, and κ is `corrections`.
    """
    weighted_totals = head_totals * shares
    fair_totals = weighted_totals @ np.exp(corrections[ESTIMATE])
    estimate = np.log(np.diag(head_totals) / fair_totals) + corrections[ESTIMATE]

    # Head k's share of group d's fair total is also ∂ log(that total) / ∂ κ_k.
    head_shares = corrected(weighted_totals.T, corrections[ESTIMATE])
    errors = corrections - corrections[ESTIMATE]
    return np.asarray(estimate + errors - errors @ head_shares)


def slope_errors(effect: Effect, best_estimates: Floats) -> Floats:
    """Return how the errors in the slopes of δ move log ρ, as (draws, levels).

    κ is learned where the groups mix, and the slopes carry it to where each group lives. An error in the intercepts
    moves nothing, since κ makes up for it.
    """
    fit, propensities, peers = effect.fit, effect.propensities, effect.fit.rows.peers
    prices = peers.joined(_positive(best_estimates, peers)[:, effect.sample])
    costs = propensities * prices
    row_costs = costs.sum(axis=0)
    fair_parts = fit.shares[:, None] * prices
    fair_totals = propensities @ fair_parts.sum(axis=0)

    # This is d log μ / d score.
    heads = effect.best_estimates
    log_slopes = link_slope(fit.second.link, heads) / np.maximum(heads, _LOWEST_PRICE * np.abs(heads).mean())
    matrix = Matrix(effect.design)

    def of_batch(difference_errors: Floats) -> Floats:
        draws, levels, _ = difference_errors.shape
        score_errors = matrix.times(difference_errors.reshape(-1, matrix.width))
        log_errors = score_errors.reshape(draws, levels, -1) * log_slopes
        log_errors += offsetting_corrections(costs / row_costs, row_costs, log_errors)[..., None]
        in_cost = np.einsum("kn,rkn->rk", costs, log_errors) / costs.sum(axis=1)
        in_fair_price = np.einsum("kn,rkn->rn", fair_parts, log_errors) @ propensities.T / fair_totals
        return np.asarray(in_cost - in_fair_price)

    errors = effect.errors.differences
    starts = range(0, len(errors), _DRAWS_AT_ONCE)
    return np.vstack([of_batch(errors[start : start + _DRAWS_AT_ONCE]) for start in starts])


def _released(values: Floats) -> Floats:
    """Round the estimate to a fraction of its standard error, and move the draws with it."""
    errors = values - values[ESTIMATE]
    standard_errors = errors[EACH_DRAW].std(axis=0)
    return np.asarray(coarsen(values[ESTIMATE], standard_errors) + errors)
