"""The audit's own sum: what each group pays, what it claims, and how it differs from others with the same factors.

A group's claims, divided by its own effect on them, estimate its fair cost with no model of the price level. So no
shrunk price enters the audit. docs/audit.md has the method.
"""

from dataclasses import dataclass

import numpy as np

from shared.design.matrix import Matrix
from shared.messages import GroupAudit
from shared.parallel.peers import Peers
from shared.records import Floats, Indices
from shared.solver.families import link_slope
from ttp_service.residual.effect import Effect
from ttp_service.residual.estimation import AUDIT_PARTS, ResidualFit
from ttp_service.residual.ratios import Equations, corrected, offsetting_corrections
from ttp_service.residual.totals import chances_given_claims, group_totals
from ttp_service.residual.whitening import outlier_bound, shrinkage
from ttp_service.residual.within_bands import finer_groups
from ttp_service.results.released import coarsen
from ttp_service.sums.measuring import Measure

# The columns of the sum. After them come v times each position within a band, the claims' residuals times each p_d,
# and the price's residuals times each p_d.
_EXPOSURE, _PREMIUMS, _CLAIMS, _CLAIM_RESIDUALS, _PRICE_RESIDUALS = range(5)
_OWN_COLUMNS = 5
# A price's residuals are nearly zero unless it uses the attribute. They are measured as if they were of this size,
# or the bound on one person would cut back a small group that is surcharged.
_TYPICAL_SURCHARGE = 0.1
# A ratio is scaled by how mixed the groups are at equal factors, which only the model of p tells. Its relative
# error is taken as this much, and this share of the allowances that are made for the shrinkage of p, for wide bands
# and for people without a record.
_MIXING_ERROR = 0.02
_SHARE_OF_ALLOWANCE = 0.75
_MOST_UNLIKE = 2.0
_DRAWS_AT_ONCE = 50


def _positive(prices: Floats, fit: ResidualFit) -> Floats:
    """Under the identity link, a best estimate may be zero or less."""
    return np.maximum(prices, 1e-3 * fit.rows.peers.mean(np.abs(prices[0])))


@dataclass(frozen=True)
class AuditSums:
    """The measured sum, over `some` of the fitted rows."""

    fit: ResidualFit
    some: Indices | slice
    # (1 + draws, levels, columns), the estimate first.
    totals: Floats

    @classmethod
    def measured(
        cls,
        fit: ResidualFit,
        some: Indices | slice,
        best_estimates: Floats,
        measure: Measure,
        generator: np.random.Generator,
    ) -> "AuditSums":
        request, rows = fit.request, fit.rows
        assert request.audit is not None
        shown, person = request.as_priced or request, rows.person[some]

        def chosen(column: Floats) -> Floats:
            return column[..., request.fitted][..., some]

        claim_residuals = chosen(request.audit.claim_residuals)
        price_residuals = chosen(request.audit.price_residuals)
        # If only a few premiums were changed by hand, their residuals would give those people's groups away.
        by_person = np.abs(np.bincount(person, price_residuals)).astype(float)
        price_residuals = price_residuals * shrinkage(by_person, outlier_bound(by_person, rows.peers))[person]
        groups = fit.membership.groups.take(rows.layout.cell[some], axis=1)
        own = [chosen(shown.v), chosen(request.audit.premiums), chosen(shown.y), claim_residuals, price_residuals]
        positions = chosen(request.audit.positions) * own[_EXPOSURE]
        columns = np.vstack([*own, positions, groups * claim_residuals, groups * price_residuals])
        least_sizes = np.zeros(len(columns))
        typical = _TYPICAL_SURCHARGE * rows.peers.mean(columns[_EXPOSURE])
        least_sizes[_PRICE_RESIDUALS] = least_sizes[-len(groups) :] = typical
        chances = chances_given_claims(rows, some, fit.membership, best_estimates[:, some])
        # Only the total over the levels is needed of the columns with p. If everyone has a record, that is public.
        public = 2 * len(groups) if fit.first.is_complete else 0
        totals = group_totals(
            columns, person, rows.peers, chances, fit.channel, measure, AUDIT_PARTS, generator, least_sizes, public
        )
        return cls(fit, some, np.concatenate([totals.estimate[None], totals.estimate + totals.errors]))

    def under(self, other: ResidualFit) -> "AuditSums":
        """The same sum, as a fit with another keep probability would read it."""
        undoing = other.channel.weights(np.arange(other.channel.levels))
        return AuditSums(other, self.some, undoing @ self.fit.channel.matrix @ self.totals)

    def _by_chance(self, column: int) -> Floats:
        """(1 + draws, levels): Σ p_d · residual, over everyone with a record."""
        levels = self.totals.shape[1]
        start = self.totals.shape[-1] - levels * (1 if column == _PRICE_RESIDUALS else 2)
        return np.asarray(self.totals[..., start : start + levels].sum(axis=1))

    def _moments(self, column: int) -> Floats:
        """(1 + draws, levels): Σ (ψ_d − p_d) · residual."""
        return np.asarray(self.totals[..., column] - self._by_chance(column))

    def _level_of_the_recorded(self, column: int, expected: Floats) -> float:
        """Their mean over everyone's, where the groups mix. It is not 1 if a costlier group answers less often.

        `expected` is Σ p_d · weight. The groups mix most where the smaller ones live, so those count most.
        """
        counts = 1 - expected / expected.sum()
        excess = counts @ self._by_chance(column)[0] / (counts @ expected)
        return float(np.clip(1 + excess, 1 / _MOST_UNLIKE, _MOST_UNLIKE))

    def solved(self, best_estimates: Floats, slope_errors: Floats, generator: np.random.Generator) -> GroupAudit:
        """`best_estimates` are those of the whole price, for every fitted row."""
        fit, request, peers = self.fit, self.fit.request, self.fit.rows.peers
        assert request.audit is not None
        cell = fit.rows.layout.cell[self.some]
        recorded, mixing = fit.membership.recorded[cell], fit.membership.mixing[cell]
        exposure, positions = request.exposure[self.some] * recorded, request.audit.positions[:, request.fitted]
        by_position = self.totals[0, :, _OWN_COLUMNS : _OWN_COLUMNS + len(positions)]
        banded = fit.membership.groups.take(cell, axis=1)
        groups = finer_groups(banded, positions[:, self.some], exposure, by_position, peers)

        shared_error = generator.standard_normal((len(slope_errors), 1))
        allowance = 1 - peers.mean(mixing) + _unmixed_share(groups, banded, exposure, peers)

        def solve(shares: Floats, weights: Floats, column: int) -> tuple[Floats, Floats]:
            """Return κ with its draws, and draws of the relative error in its scale."""
            weights = weights[request.fitted][self.some] * recorded * mixing
            level = self._level_of_the_recorded(column, peers.total(groups @ weights) + 1e-100)
            corrections = Equations(groups, shares, level * weights, peers).solve(self._moments(column))
            spread = np.hypot(_MIXING_ERROR, _SHARE_OF_ALLOWANCE * (allowance + abs(level - 1)))
            return corrections, spread * shared_error

        costs = groups * _positive(best_estimates[:, self.some], fit)
        corrections, scale_errors = solve(costs / costs.sum(axis=0), request.audit.claim_weights, _CLAIM_RESIDUALS)
        # Row d has every head's total over the members of group d.
        by_head = peers.total((groups * exposure) @ (costs / groups).T)
        log_cost_ratios = _log_cost_ratios(by_head, fit.shares, corrections)
        log_cost_ratios[1:] += slope_errors + scale_errors * log_cost_ratios[0]
        log_price_ratios, scale_errors = solve(groups, request.audit.price_weights, _PRICE_RESIDUALS)
        log_price_ratios[1:] += scale_errors * log_price_ratios[0]
        return GroupAudit(
            exposure=_released(self.totals[..., _EXPOSURE]),
            premiums=_released(self.totals[..., _PREMIUMS]),
            claims=_released(self.totals[..., _CLAIMS]),
            log_cost_ratios=_released(log_cost_ratios),
            log_price_ratios=_released(log_price_ratios),
            share_of_rows=round(peers.total(len(cell)) / fit.rows.layout.rows, 6),
        )


def _unmixed_share(finer: Floats, banded: Floats, exposure: Floats, peers: Peers) -> float:
    """How much of the groups' variance within the bands is explained by the positions in them."""
    explained, variance = peers.total(
        (np.sum((finer - banded) ** 2 @ exposure), np.sum(banded * (1 - banded) @ exposure))
    )
    return float(explained / max(variance, 1e-100))


def _log_cost_ratios(by_head: Floats, shares: Floats, corrections: Floats) -> Floats:
    """(1 + draws, levels): log of a group's own best estimates over its fair prices, linear in the draws' errors."""
    fair_parts = corrected((by_head * shares).T, corrections[0]).T
    fair = (by_head * shares) @ np.exp(corrections[0])
    estimate = np.log(np.diag(by_head) / fair) + corrections[0]
    errors = corrections - corrections[0]
    return np.asarray(estimate + errors - errors @ fair_parts.T)


def slope_errors(effect: Effect, best_estimates: Floats) -> Floats:
    """(draws, levels): how errors in the slopes of δ move the log cost ratios.

    κ is learned where the groups mix, and the slopes carry it to where each group lives. An error in the intercepts
    moves nothing, since κ makes up for it.
    """
    fit, groups = effect.fit, effect.groups
    prices = fit.rows.peers.joined(_positive(best_estimates, fit)[:, effect.chosen])
    own = effect.best_estimates
    per_score = link_slope(fit.second.link, own) / np.maximum(own, 1e-3 * np.abs(own).mean())
    costs, fair_parts, matrix = groups * prices, fit.shares[:, None] * prices, Matrix(effect.design)

    def moved(differences: Floats) -> Floats:
        errors = matrix.times(differences.reshape(-1, matrix.width)).reshape(*differences.shape[:2], -1) * per_score
        errors += offsetting_corrections(costs / costs.sum(axis=0), costs.sum(axis=0), errors)[..., None]
        own_cost = np.einsum("kn,rkn->rk", costs, errors) / costs.sum(axis=1)
        fair = np.einsum("kn,rkn->rn", fair_parts, errors) @ groups.T / (groups @ fair_parts.sum(axis=0))
        return np.asarray(own_cost - fair)

    draws = effect.errors.differences
    return np.vstack([moved(draws[at : at + _DRAWS_AT_ONCE]) for at in range(0, len(draws), _DRAWS_AT_ONCE)])


def _released(drawn: Floats) -> Floats:
    """Round the estimate to a fraction of its error, and move the draws with it."""
    errors = drawn - drawn[0]
    return np.asarray(coarsen(drawn[0], errors[1:].std(axis=0)) + errors)
