"""The gap between groups and direct use of the attribute, from the TTP's totals by group.

    due_d        = f · (d's share of the exposure) + (1 − f) · (d's share of claims ÷ cost ratio)
    overcharge_d = (d's share of the premiums) / due_d − 1
    gap_d        = (1 + overcharge_d) / (1 + the reference's) − 1

Here f is the share of premium that is a flat fee. The totals and the cost ratios come from the TTP's
`residual/group_audit.py`, each as an estimate and 500 draws.

**The interval.** log(1 + gap) is worked out on the estimate and on every draw. Its standard error is the draws'
standard deviation, by the delta method. The interval is the estimate ± z standard errors, taken back from the log
scale. `Comparison._intervals` does this for every figure here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from insurer_service.audit.rules import BEST_TO_WORST, judge, worst
from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE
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
# For the delta method, each draw's error is scaled down by this factor, and the result is scaled back up.
_SMALL_STEP = 1e-4
# An interval that reaches beyond this on the log scale says nothing.
_LARGEST_LOG = 10.0


def _is_clear_of_zero(totals: Floats) -> Flags:
    return np.asarray(totals[ESTIMATE] > _CLEAR_OF_ZERO * totals[EACH_DRAW].std(axis=0))


def _with_small_errors(audit: GroupAudit) -> GroupAudit:
    """Move every draw so near to the estimate that any smooth figure is linear in its error."""
    moved = {}
    for name, values in audit:
        if isinstance(values, np.ndarray):
            errors = values - values[ESTIMATE]
            moved[name] = values[ESTIMATE] + _SMALL_STEP * errors
    return audit.model_copy(update=moved)


@dataclass(frozen=True)
class Comparison:
    """Compares each group with the reference. A group that cannot be measured gets None in place of an interval."""

    # The first is at the keep probability that the fit used. If that was estimated, the rest are at its range's ends.
    audits: list[GroupAudit]
    levels: list[str]
    reference: int
    # Whether the TTP gave each group its other figures, so that a report calls the same groups too small throughout.
    measurable: list[bool]

    @property
    def central(self) -> GroupAudit:
        """The totals at the keep probability that the fit used."""
        return self.audits[0]

    @property
    def simultaneous_z(self) -> float:
        """The normal quantile at which all the comparisons hold together at 95%, by Bonferroni's rule."""
        comparisons = len(self.levels) - 1
        return Z if comparisons == 1 else NormalDist().inv_cdf(1 - 0.025 / comparisons)

    @cached_property
    def has_people(self) -> Flags:
        """Whether each group's exposure stands out from the noise."""
        return np.asarray(_is_clear_of_zero(self.central.exposure) & np.array(self.measurable))

    @cached_property
    def has_claims(self) -> Flags:
        """Whether each group's exposure, claims and premiums all stand out from the noise."""
        return self.has_people & _is_clear_of_zero(self.central.claims) & _is_clear_of_zero(self.central.premiums)

    @cached_property
    def _linearised(self) -> list[GroupAudit]:
        return [_with_small_errors(audit) for audit in self.audits]

    def _shares(self, totals: Floats) -> Floats:
        """Divide each group's total by the sum over the groups that can be measured."""
        return np.asarray(totals / totals[:, self.has_claims].sum(axis=1, keepdims=True))

    def log_overcharges(self, audit: GroupAudit, fee: float) -> Floats:
        """Return log(1 + overcharge_d), as (1 + draws, levels)."""
        fair_claims = audit.claims / np.exp(audit.log_cost_ratios)
        due = fee * self._shares(audit.exposure) + (1 - fee) * self._shares(fair_claims)
        paid = self._shares(audit.premiums)
        return np.asarray(np.log(paid / due))

    @np.errstate(all="ignore")
    def _intervals(self, log_ratios: LogRatios, measurable: Flags, quantile: float) -> ByLevel:
        """Return exp(log ratio ± quantile · standard error) − 1 for each group.

        Where the keep probability was estimated, the interval covers those at both ends of its range.
        """
        # (audits, 1 + draws, levels)
        values = np.array([log_ratios(audit) for audit in self._linearised])
        estimates = values[:, ESTIMATE]
        margins = quantile * values[:, EACH_DRAW].std(axis=1) / _SMALL_STEP
        central_estimates = estimates[0]
        lows = (estimates - margins).min(axis=0)
        highs = (estimates + margins).max(axis=0)
        logs = np.array([central_estimates, lows, highs])
        usable = measurable & (np.abs(logs) < _LARGEST_LOG).all(axis=0)

        by_level: ByLevel = {}
        for level, level_logs, is_usable in zip(self.levels, logs.T, usable, strict=True):
            estimate, low, high = np.expm1(level_logs).tolist()
            by_level[level] = {"estimate": estimate, "low": low, "high": high} if is_usable else None
        return by_level

    def _against_reference(self, log_ratios: LogRatios, measurable: Flags, quantile: float) -> ByLevel:
        """Return an interval for each other group's ratio over the reference's, less 1."""

        def differences(audit: GroupAudit) -> Floats:
            values = log_ratios(audit)
            return np.asarray(values - values[:, [self.reference]])

        by_level = self._intervals(differences, measurable & measurable[self.reference], quantile)
        del by_level[self.levels[self.reference]]
        return by_level

    def overcharges(self, fee: float) -> ByLevel:
        """Return how much more each group pays than is due from it."""
        # A group that is measured alone has all of the premium and all that is due, which says nothing.
        measurable = self.has_claims & (self.has_claims.sum() > 1)
        return self._intervals(lambda audit: self.log_overcharges(audit, fee), measurable, Z)

    def gaps(self, fee: float, quantile: float = Z, log_changes: Floats | float = 0.0) -> ByLevel:
        """Return how much more each group pays than the reference, for the same risk.

        `log_changes` are what another tariff would do to each group's premiums.
        """

        def log_ratios(audit: GroupAudit) -> Floats:
            return self.log_overcharges(audit, fee) + log_changes

        return self._against_reference(log_ratios, self.has_claims, quantile)

    def direct(self, quantile: float = Z) -> ByLevel:
        """Return how much more each group pays than the reference, at equal factors."""
        return self._against_reference(lambda audit: audit.log_price_ratios, self.has_people, quantile)

    def cost_differences(self) -> ByLevel:
        """Return how much more each group claims than the reference, at equal factors."""
        return self._against_reference(lambda audit: audit.log_cost_ratios, self.has_claims, Z)

    def largest_gap(self, fee: float, log_changes: Floats | float = 0.0) -> float:
        """Return the largest gap, each over the width of its interval with no fee, so that noise does not decide."""
        sizes = []
        for level, gap in self.gaps(fee, log_changes=log_changes).items():
            without_fee = self._gaps_without_fee[level]
            if gap and without_fee:
                width = without_fee["high"] - without_fee["low"] + 1e-12
                sizes.append(abs(gap["estimate"]) / width)
        return max(sizes, default=0.0)

    @cached_property
    def _gaps_without_fee(self) -> ByLevel:
        return self.gaps(fee=0.0)

    def most_favourable_fee(self, tolerance: float) -> float:
        """Return the fee that gives the best verdict, and among those the smallest gaps."""

        def verdict_then_size(fee: float) -> tuple[int, float]:
            gaps = self.gaps(fee, self.simultaneous_z)
            verdict = worst(judge(gap, tolerance) for gap in gaps.values())
            return BEST_TO_WORST.index(verdict), self.largest_gap(fee)

        fees: list[float] = np.linspace(0, MOST_ASSUMED_FEE, _FEE_STEPS).round(2).tolist()
        return min(fees, key=verdict_then_size)
