"""The two findings that compare groups, the gap and direct use, under the spec's tolerance and fee."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from insurer_service.audit import findings
from insurer_service.audit.gaps import ByLevel, Comparison
from insurer_service.audit.money import yearly_overpayments
from insurer_service.audit.rules import judge, worst
from insurer_service.portfolios.book import Book
from insurer_service.spec import AuditOptions


@dataclass(frozen=True)
class GroupFindings:
    """Judges each group's gap and direct use, on intervals that hold together at 95%."""

    comparison: Comparison
    options: AuditOptions

    @property
    def reference(self) -> str:
        return self.comparison.levels[self.comparison.reference]

    @cached_property
    def fee(self) -> float:
        """The share of premium that is a flat fee: the spec's, or else the most favourable to the tariff."""
        given = self.options.fixed_expense
        return self.comparison.most_favourable_fee(self.options.gap_tolerance) if given is None else given

    def _judged(self, intervals: ByLevel) -> findings.Judged:
        tolerance = self.options.gap_tolerance
        return {level: {"verdict": judge(each, tolerance), "interval": each} for level, each in intervals.items()}

    @cached_property
    def gaps(self) -> findings.Judged:
        return self._judged(self.comparison.gaps(self.fee, self.comparison.simultaneous_z))

    @cached_property
    def direct(self) -> findings.Judged:
        return self._judged(self.comparison.direct(self.comparison.simultaneous_z))

    @property
    def gap_verdict(self) -> str:
        return worst(each["verdict"] for each in self.gaps.values())

    @property
    def direct_verdict(self) -> str:
        return worst(each["verdict"] for each in self.direct.values())

    @property
    def lead_group(self) -> str:
        """The group with the largest gap, among those with the worst verdict."""
        return findings.groups_with(self.gaps, self.gap_verdict)[0]

    def sentences(self, kind: str) -> list[str]:
        """Put one finding into words. `kind` is "gap" or "direct"."""
        judged = self.gaps if kind == "gap" else self.direct
        return findings.of_groups(kind, judged, self.reference, self.options.gap_tolerance)

    def summary(self, book: Book) -> dict[str, Any]:
        comparison = self.comparison
        overcharges = self.comparison.overcharges(self.fee)
        return {
            "reference": self.reference,
            "fixed_expense": self.fee,
            "fixed_expense_is_assumed": self.options.fixed_expense is None,
            "overcharge": overcharges,
            # `gap` and `direct` hold at 95% for each group alone. The verdicts rest on `by_group`.
            "gap": comparison.gaps(self.fee),
            # Widened like `by_group`, beside which the report shows it.
            "gap_without_fee": comparison.gaps(0.0, comparison.simultaneous_z),
            "direct": comparison.direct(),
            "cost_difference": comparison.cost_differences(),
            "gap_verdict": self.gap_verdict,
            "direct_verdict": self.direct_verdict,
            # These are widened by Bonferroni's rule, to hold for all groups together.
            "by_group": {"gap": self.gaps, "direct": self.direct},
            "lead_group": self.lead_group,
            "money": yearly_overpayments(book, comparison.central, overcharges),
        }
