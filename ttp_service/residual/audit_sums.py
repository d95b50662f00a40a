"""Measures the audit's sum: each group's exposure, premiums, claims and residuals, with draws of their errors.

The columns come from the insurer's `audit/columns.py`. `group_audit` solves the totals.
"""

from dataclasses import dataclass

import numpy as np

from shared.parallel.peers import Peers
from shared.records import Floats, Indices
from ttp_service.residual.draws import ESTIMATE
from ttp_service.residual.estimation import AUDIT_BUDGET_PERCENT, ResidualFit
from ttp_service.residual.totals import chances_given_claims, group_totals
from ttp_service.residual.whitening import outlier_bound, shrinkage
from ttp_service.sums.measuring import Measure

# The sum's first columns. Three blocks follow them: v times each position within a band, the claims' residuals times
# each p_d, and the price's residuals times each p_d.
EXPOSURE, PREMIUMS, CLAIMS, CLAIM_RESIDUALS, PRICE_RESIDUALS = range(5)
_FIRST_POSITION = 5
# A price's residuals are nearly zero unless it uses the attribute. They are measured as if they were of this size,
# or the bound on one person would cut back a small group that is surcharged.
_TYPICAL_SURCHARGE = 0.1


def _without_outliers(residuals: Floats, person: Indices, peers: Peers) -> Floats:
    """Cap each person's residuals. If only a few premiums were changed by hand, they would give groups away."""
    by_person = np.abs(np.bincount(person, residuals)).astype(float)
    bound = outlier_bound(by_person, peers)
    return residuals * shrinkage(by_person, bound)[person]


def _columns(fit: ResidualFit, subset: Indices | slice, person: Indices) -> Floats:
    """Stack the columns of the sum, as (columns, rows)."""
    request, rows = fit.request, fit.rows
    assert request.audit is not None
    priced = request.as_priced or request

    def in_subset(column: Floats) -> Floats:
        return column[..., request.fitted][..., subset]

    exposure = in_subset(priced.v)
    claim_residuals = in_subset(request.audit.claim_residuals)
    price_residuals = _without_outliers(in_subset(request.audit.price_residuals), person, rows.peers)
    propensities = fit.membership.propensities.take(rows.layout.cell[subset], axis=1)
    return np.vstack(
        [
            exposure,
            in_subset(request.audit.premiums),
            in_subset(priced.y),
            claim_residuals,
            price_residuals,
            in_subset(request.audit.positions) * exposure,
            propensities * claim_residuals,
            propensities * price_residuals,
        ]
    )


@dataclass(frozen=True)
class AuditSums:
    """Each group's total Σ ψ_d · column of every column, over a `subset` of the fitted rows."""

    fit: ResidualFit
    subset: Indices | slice
    # (1 + draws, levels, columns)
    totals: Floats

    @classmethod
    def measured(
        cls,
        fit: ResidualFit,
        subset: Indices | slice,
        best_estimates: Floats,
        measure: Measure,
        generator: np.random.Generator,
    ) -> "AuditSums":
        """Measure the sum, which spends the audit's part of the budget, and draw its errors."""
        rows, levels = fit.rows, fit.channel.levels
        person = rows.person[subset]
        columns = _columns(fit, subset, person)

        typical = _TYPICAL_SURCHARGE * rows.peers.mean(columns[EXPOSURE])
        least_sizes = np.zeros(len(columns))
        least_sizes[PRICE_RESIDUALS] = typical
        least_sizes[-levels:] = typical

        chances = chances_given_claims(rows, subset, fit.membership, best_estimates[:, subset])
        # Only the total over the levels is needed of the columns with p. If everyone has a record, that is public.
        public = 2 * levels if fit.first.is_complete else 0
        totals = group_totals(
            columns,
            person,
            rows.peers,
            chances,
            fit.channel,
            measure,
            AUDIT_BUDGET_PERCENT,
            generator,
            least_sizes,
            public,
        )
        draws = totals.estimate + totals.errors
        return cls(fit, subset, np.concatenate([totals.estimate[None], draws]))

    def under(self, other: ResidualFit) -> "AuditSums":
        """Return the same sum as a fit with another keep probability would read it: Q_other⁻¹ · Q · totals."""
        other_inverse = other.channel.weights(np.arange(other.channel.levels))
        return AuditSums(other, self.subset, other_inverse @ self.fit.channel.matrix @ self.totals)

    def position_totals(self, numbers: int) -> Floats:
        """Return each group's estimated total of v times each position within a band, as (levels, numbers)."""
        return self.totals[ESTIMATE, :, _FIRST_POSITION : _FIRST_POSITION + numbers]

    def propensity_totals(self, residual_column: int) -> Floats:
        """Return Σ p_d · residual over everyone with a record, as (1 + draws, levels)."""
        _, levels, columns = self.totals.shape
        price_block = columns - levels
        claim_block = price_block - levels
        start = price_block if residual_column == PRICE_RESIDUALS else claim_block
        return np.asarray(self.totals[..., start : start + levels].sum(axis=1))

    def moments(self, residual_column: int) -> Floats:
        """Return R_d = Σ (ψ_d − p_d) · residual, as (1 + draws, levels). Its mean is zero if the groups are alike."""
        return np.asarray(self.totals[..., residual_column] - self.propensity_totals(residual_column))
