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
from ttp_service.results.released import draw_errors
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows
from ttp_service.sums.softmax import contrasts

# How a private fit spends its budget, in parts of a hundred.
MEMBERSHIP_PARTS = 27
CLAIM_PARTS = 63
EVIDENCE_PARTS = 10
# An audit's sum is paid for out of the claims' parts.
AUDIT_PARTS = 18
# Not quite zero, so that every cell keeps a weighted mean.
_MUTED = 1e-30


def membership_edges(request: FitRequest, rows: Rows) -> list[list[float]]:
    """p may bend along each number, unless it goes into the tariff, which reads the insurer's design alone."""
    return [] if request.splits_premium else band_edges(rows.layout.sampled_numbers)


def membership_layout(request: FitRequest, rows: Rows) -> Layout:
    banded = with_bands(rows.layout.cells, membership_edges(request, rows))
    return rows.layout if banded is rows.layout.cells else replace(rows.layout, cells=banded)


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
        muted: Flags | None = None,
        backend: Backend = on_threads,
        within_levels: bool = True,
    ) -> "ResidualFit":
        """`first` is the first sum, if it has been measured already. `muted` rows are left out of both sums."""
        heard = np.broadcast_to(1.0, len(rows.y)) if muted is None else np.where(muted, _MUTED, 1)
        first = first or measure_membership(membership_layout(request, rows), rows.v * heard, measure, MEMBERSHIP_PARTS)
        flexible = (request.premiums[0] if request.flexible is None else request.flexible)[request.fitted]
        # A base price is corrected by a multiplier, whatever the family.
        link = "log" if request.has_base_price else rows.family.link
        parts = CLAIM_PARTS - (AUDIT_PARTS if request.audit else 0)
        second = measure_claims(rows, flexible, heard, link, measure, parts, within_levels=within_levels)
        return cls(request, rows, channel, first, second, tied, backend)

    @cached_property
    def unaware(self) -> Floats:
        """The insurer's own price for each fitted row."""
        return np.asarray(self.request.premiums[0, self.request.fitted])

    @cached_property
    def membership(self) -> Membership:
        design, levels = self.first.query.layout.cells, self.channel.levels
        ridges = membership_ridges(design, len(self.rows.design.sizes), levels)
        if len(design.sizes) > len(self.rows.design.sizes) + len(membership_edges(self.request, self.rows)):
            ridges.append(without_last_factor(design, levels))
        return fit_membership(self.first, self.channel, ridges, self.backend)

    @cached_property
    def _exposure(self) -> Floats:
        return self.rows.layout.by_cell(self.request.exposure) if self.request.as_priced else self.rows.exposure

    @cached_property
    def shares(self) -> Floats:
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
        logits, differences = (
            draw_errors(solution.covariance, generator).reshape(-1, *solution.coefficients.shape)
            for solution in (self.membership.solution, self._differences)
        )
        return Errors(self.membership.logits(logits), contrasts(self.channel.levels).T @ differences)

    def share_errors(self, errors: Errors) -> Floats:
        """(draws, levels), from dp_d / d logit_j = p_d (1{d = j} − p_j)."""
        layout, groups = self.first.query.layout, self.membership.groups
        weighted, identity = groups * (self._exposure / layout.peers.sum(self._exposure)), np.eye(len(groups))
        slopes = [
            [layout.totals(own * (identity[d, j] - other)) for j, other in enumerate(groups)]
            for d, own in enumerate(weighted)
        ]
        return np.asarray(np.einsum("djw,rjw->rd", np.array(slopes), errors.logits))
