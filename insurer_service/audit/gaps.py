"""The gap between groups and direct use of the attribute, from the TTP's totals by group.

    due_d        = f · (d's share of the exposure) + (1 − f) · (d's share of claims ÷ cost ratio)
    overcharge_d = (d's share of the premiums) / due_d − 1
    gap_d        = (1 + overcharge_d) / (1 + the reference's) − 1

Here f is the share of premium that is a flat fee. Intervals are normal on the log scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from insurer_service.audit.rules import BEST_TO_WORST, judge, worst
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from shared.messages import GroupAudit
from shared.records import Flags, Floats

ByLevel = dict[str, Interval | None]
# From the TTP's totals to a log ratio for each group, as (1 + draws, levels).
LogRatios = Callable[[GroupAudit], Floats]

MOST_ASSUMED_FEE = 0.3
_FEE_STEPS = 31
# A total must be this many standard errors above zero for ratios of it to mean anything.
_CLEAR_OF_ZERO = 3
# Draws are taken this far from the estimate, and scaled back: the delta method.
_SMALL_STEP = 1e-4
_LARGEST_LOG = 10.0


def _is_clear(drawn: Floats) -> Flags:
    return np.asarray(drawn[0] > _CLEAR_OF_ZERO * drawn[1:].std(axis=0))


def _near_estimate(audit: GroupAudit) -> GroupAudit:
    arrays = {name: value for name, value in audit if isinstance(value, np.ndarray)}
    return audit.model_copy(update={name: x[0] + _SMALL_STEP * (x - x[0]) for name, x in arrays.items()})


@dataclass(frozen=True)
class Comparison:
    """Compares each group with the reference."""

    # The first is the estimate. Any others are at the ends of an estimated keep probability's range.
    audits: list[GroupAudit]
    levels: list[str]
    reference: int
    # Whether the TTP gave each group its other figures, so that a report calls the same groups too small throughout.
    measurable: list[bool]

    @property
    def comparisons(self) -> int:
        return len(self.levels) - 1

    @property
    def widened(self) -> float:
        """The normal quantile at which all the comparisons hold together at 95%, by Bonferroni's rule."""
        return Z if self.comparisons == 1 else NormalDist().inv_cdf(1 - 0.025 / self.comparisons)

    @cached_property
    def has_people(self) -> Flags:
        return np.asarray(_is_clear(self.audits[0].exposure) & np.array(self.measurable))

    @cached_property
    def has_claims(self) -> Flags:
        return self.has_people & _is_clear(self.audits[0].claims) & _is_clear(self.audits[0].premiums)

    @cached_property
    def _near(self) -> list[GroupAudit]:
        return [_near_estimate(audit) for audit in self.audits]

    def _shares(self, totals: Floats) -> Floats:
        """Among the groups that can be measured."""
        return np.asarray(totals / totals[:, self.has_claims].sum(axis=1, keepdims=True))

    def log_overcharges(self, audit: GroupAudit, fee: float) -> Floats:
        fair_claims = audit.claims / np.exp(audit.log_cost_ratios)
        due = fee * self._shares(audit.exposure) + (1 - fee) * self._shares(fair_claims)
        return np.asarray(np.log(self._shares(audit.premiums) / due))

    @np.errstate(all="ignore")
    def _intervals(self, log_ratios: LogRatios, measurable: Flags, quantile: float) -> ByLevel:
        drawn = np.array([log_ratios(audit) for audit in self._near])
        estimates, margins = drawn[:, 0], quantile * drawn[:, 1:].std(axis=1) / _SMALL_STEP
        ends = np.array([estimates[0], (estimates - margins).min(axis=0), (estimates + margins).max(axis=0)])
        usable = measurable & (np.abs(ends) < _LARGEST_LOG).all(axis=0)
        return {
            level: dict(zip(("estimate", "low", "high"), np.expm1(own).tolist(), strict=True)) if is_usable else None
            for level, own, is_usable in zip(self.levels, ends.T, usable, strict=True)
        }

    def _against_reference(self, log_ratios: LogRatios, measurable: Flags, quantile: float) -> ByLevel:
        def differences(audit: GroupAudit) -> Floats:
            values = log_ratios(audit)
            return np.asarray(values - values[:, [self.reference]])

        found = self._intervals(differences, measurable & measurable[self.reference], quantile)
        del found[self.levels[self.reference]]
        return found

    def overcharges(self, fee: float) -> ByLevel:
        return self._intervals(lambda audit: self.log_overcharges(audit, fee), self.has_claims, Z)

    def gaps(self, fee: float, quantile: float = Z, log_changes: Floats | float = 0.0) -> ByLevel:
        """`log_changes` are what another tariff does to each group's premiums."""
        return self._against_reference(
            lambda audit: self.log_overcharges(audit, fee) + log_changes, self.has_claims, quantile
        )

    def direct(self, quantile: float = Z) -> ByLevel:
        return self._against_reference(lambda audit: audit.log_price_ratios, self.has_people, quantile)

    def cost_differences(self) -> ByLevel:
        """How much more each group claims than the reference, at equal factors."""
        return self._against_reference(lambda audit: audit.log_cost_ratios, self.has_claims, Z)

    def largest_gap(self, fee: float, log_changes: Floats | float = 0.0) -> float:
        """Each gap is taken over its own error with no fee, so that a small group's noise does not decide."""
        pairs = zip(self.gaps(fee, log_changes=log_changes).values(), self._gaps_without_fee.values(), strict=True)
        sizes = [abs(gap["estimate"]) / (plain["high"] - plain["low"] + 1e-12) for gap, plain in pairs if gap and plain]
        return max(sizes, default=0.0)

    @cached_property
    def _gaps_without_fee(self) -> ByLevel:
        return self.gaps(0.0)

    def kindest_fee(self, tolerance: float) -> float:
        """The share that gives the best verdict, and among those the smallest gaps."""

        def harshness(fee: float) -> tuple[int, float]:
            verdict = worst(judge(gap, tolerance) for gap in self.gaps(fee, self.widened).values())
            return BEST_TO_WORST.index(verdict), self.largest_gap(fee)

        shares: list[float] = np.linspace(0, MOST_ASSUMED_FEE, _FEE_STEPS).round(2).tolist()
        return min(shares, key=harshness)
