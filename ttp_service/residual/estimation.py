"""The residual estimator: two sums, solved for p and δ, and the tariff that they give."""

from dataclasses import dataclass, replace

import numpy as np

from shared.caching import cached_property
from shared.design.bands import band_edges, with_bands
from shared.messages import FitRequest
from shared.parallel.blocks import Backend, on_threads
from shared.records import Flags, Floats
from ttp_service.noise.channel import Channel
from ttp_service.residual.differences import ClaimSums, fit_differences, measure_claims
from ttp_service.residual.heads import Errors, LinearTariff, SplitTariff, Tariff
from ttp_service.residual.membership import Membership, fit_membership, measure_membership, membership_ridges
from ttp_service.residual.moments import Solution, Sums
from ttp_service.residual.noise_rate import without_last_factor
from ttp_service.residual.populations import Populations
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows
from ttp_service.sums.softmax import contrasts

# How a private fit spends its budget, in parts of a hundred.
MEMBERSHIP_BUDGET_PERCENT = 27
CLAIM_BUDGET_PERCENT = 63
EVIDENCE_BUDGET_PERCENT = 10
# An audit's sum is paid for out of the claims' parts.
AUDIT_BUDGET_PERCENT = 18
# The weight of a row that is left out. It is not quite zero, so that every cell keeps a weighted mean.
_EXCLUDED_WEIGHT = 1e-30


def membership_edges(request: FitRequest, rows: Rows) -> list[list[float]]:
    """Return the edges of the bands that let p bend along each number.

    There are none where p goes into the tariff, which reads the insurer's design alone.
    """
    return [] if request.splits_premium else band_edges(rows.layout.sampled_numbers)


def membership_layout(request: FitRequest, rows: Rows) -> Layout:
    """Return the rows' layout with those bands added as factors, and any populations as numbers."""
    cells = with_bands(rows.layout.cells, membership_edges(request, rows))
    if populations := Populations.of(request):
        cells = populations.added_to(cells)
    return rows.layout if cells is rows.layout.cells else replace(rows.layout, cells=cells)


@dataclass(frozen=True)
class ResidualFit:
    """All that follows from the two sums. Each part is computed when first asked for."""

    request: FitRequest
    rows: Rows
    channel: Channel
    first: Sums
    second: ClaimSums
    tied: Flags | None = None
    backend: Backend = on_threads

    @classmethod
    def measured(
        cls,
        request: FitRequest,
        rows: Rows,
        channel: Channel,
        measure: Measure,
        *,
        first: Sums | None = None,
        tied: Flags | None = None,
        excluded: Flags | None = None,
        backend: Backend = on_threads,
        within_levels: bool = True,
    ) -> "ResidualFit":
        """Measure both sums, or only the second if `first` is given.

        The groups may not differ on the `tied` columns, and the `excluded` rows are left out of both sums.
        """
        prior_weights = (
            np.broadcast_to(1.0, len(rows.y)) if excluded is None else np.where(excluded, _EXCLUDED_WEIGHT, 1)
        )
        if first is None:
            layout = membership_layout(request, rows)
            first = measure_membership(layout, rows.v * prior_weights, measure, MEMBERSHIP_BUDGET_PERCENT)
        flexible = request.unaware if request.flexible is None else request.flexible
        flexible = flexible[request.fitted]
        # A base price is corrected by a multiplier, whatever the family.
        link = "log" if request.has_base_price else rows.family.link
        parts = CLAIM_BUDGET_PERCENT - AUDIT_BUDGET_PERCENT if request.audit else CLAIM_BUDGET_PERCENT
        second = measure_claims(rows, flexible, prior_weights, link, measure, parts, within_levels=within_levels)
        return cls(request, rows, channel, first, second, tied, backend)

    @cached_property
    def unaware(self) -> Floats:
        """The insurer's own price for each fitted row."""
        return np.asarray(self.request.unaware[self.request.fitted])

    @cached_property
    def membership(self) -> Membership:
        design, levels = self.first.query.layout.cells, self.channel.levels
        insurer_factors = len(self.rows.design.sizes)
        ridges = membership_ridges(design, insurer_factors, levels)
        banded_numbers = len(membership_edges(self.request, self.rows))
        has_certainty_bands = len(design.sizes) > insurer_factors + banded_numbers
        if has_certainty_bands:
            ridges.append(without_last_factor(design, levels))
        fitted = fit_membership(self.first, self.channel, ridges, self.backend)
        return replace(fitted, populations=Populations.of(self.request))

    @cached_property
    def _exposure(self) -> Floats:
        return self.rows.layout.by_cell(self.request.exposure) if self.request.as_priced else self.rows.exposure

    @cached_property
    def shares(self) -> Floats:
        """P*, each group's share of the exposure."""
        return self.membership.shares(self._exposure)

    @cached_property
    def _differences(self) -> Solution:
        tied = np.zeros(self.rows.design.width, bool) if self.tied is None else self.tied
        return fit_differences(
            self.second, self.membership, self.rows, tied, self.request.options.penalty, self.backend
        )

    @property
    def differences(self) -> Floats:
        """δ, as (levels, width)."""
        return contrasts(self.channel.levels).T @ self._differences.coefficients

    @cached_property
    def tariff(self) -> Tariff:
        differences = self.differences
        if self.request.has_base_price:
            return SplitTariff.of_base_price(self.rows, self.membership, differences, self.unaware)
        if self.request.splits_premium:
            return SplitTariff.of_trees(self.rows, self.membership, differences, self.second.link)
        return LinearTariff.fit(self.rows, self.membership, differences, self.backend)

    def errors(self, generator: np.random.Generator) -> Errors:
        """Draw the errors of p's logits and of δ."""
        count = self.request.draws
        logit_errors = self.membership.logits(self.membership.solution.errors(count, generator))
        difference_errors = contrasts(self.channel.levels).T @ self._differences.errors(count, generator)
        return Errors(logit_errors, difference_errors)

    def share_errors(self, errors: Errors) -> Floats:
        """Return the errors of P*, as (draws, levels), from dp_d / d logit_j = p_d (1{d = j} − p_j)."""
        layout, propensities = self.membership.layout, self.membership.propensities
        weighted = propensities * (self._exposure / layout.peers.sum(self._exposure))
        levels = len(propensities)
        identity = np.eye(levels)
        jacobian = np.empty((levels, levels, layout.cells.width))
        for d, j in np.ndindex(levels, levels):
            jacobian[d, j] = layout.totals(weighted[d] * (identity[d, j] - propensities[j]))
        return np.asarray(np.einsum("djw,rjw->rd", jacobian, errors.logits))
