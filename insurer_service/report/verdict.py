"""What opens an audit's report: the verdict, who is affected, by how much, how sure that is, and what to do next."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from insurer_service.audit.findings import AT_EQUAL, NOT_TESTED, as_limit, groups_with, more_or_less, signed, span
from insurer_service.audit.rules import BEYOND, UNDECIDED, WITHIN, worst
from insurer_service.report.charts import figure
from shared.errors import listing, percent, quoted

_QUESTIONS = (
    "Does today's price treat a group unfairly?",
    "Who is affected?",
    "By how much?",
    "How sure are we?",
    "What next?",
)
_HEADLINES = {BEYOND: "Yes, beyond tolerance", WITHIN: "Within tolerance", UNDECIDED: "Not enough data"}
_ALL_WITHIN = "The gap between groups, direct use and the proxy effect are all within tolerance."
_SIDES = {BEYOND: "lies wholly outside", WITHIN: "lies wholly inside", UNDECIDED: "crosses"}
_EARLIER_MEASURE = (
    "This proxy effect comes from a fit of an earlier release, which can overstate it where a factor has many thin "
    "levels."
)
# Below this share of policies with an attribute, the opening says whom the figures describe.
_MOSTLY_MATCHED = 95
Answer = tuple[str, str]


def as_shown(stored: dict[str, Any]) -> dict[str, Any]:
    """An audit that format 2 stored has the proxy effect alone, which cannot clear a tariff."""
    if "gap_verdict" in stored:
        return stored
    untested = {"gap_verdict": UNDECIDED, "direct_verdict": UNDECIDED, "reference": None, "alternatives": None}
    verdict = worst([stored["verdict"], UNDECIDED])
    sentences = [stored["finding"], NOT_TESTED] if verdict == BEYOND else [NOT_TESTED, stored["finding"]]
    changes = {"verdict": verdict, "proxy_verdict": stored["verdict"], "finding": sentences[0], "findings": sentences}
    return stored | untested | changes


def money(amount: float) -> str:
    """To three significant digits, which is more than any of these sums is known to."""
    return figure(float(f"{amount:.3g}"), 3)


def _largest_gap(alternative: dict[str, Any]) -> float:
    return max((abs(gap["estimate"]) for gap in alternative["gap"].values() if gap), default=0.0)


@dataclass(frozen=True)
class Opening:
    audit: dict[str, Any]
    summary: dict[str, Any]

    @property
    def is_tested(self) -> bool:
        """Whether the gap and direct use were tested."""
        return self.audit["reference"] is not None

    @cached_property
    def kind(self) -> str:
        """The finding that decides the verdict."""
        if not self.is_tested:
            return "proxy"
        order = ("direct", "gap", "proxy") if self.audit["verdict"] == BEYOND else ("gap", "direct", "proxy")
        return next(kind for kind in order if self.audit[f"{kind}_verdict"] == self.audit["verdict"])

    @cached_property
    def _groups(self) -> list[str]:
        return groups_with(self.audit["by_group"][self.kind], self.audit["verdict"])

    def _interval_of(self, level: str) -> Any:
        return self.audit["by_group"][self.kind][level]["interval"]

    def _headline(self) -> Answer:
        audit = self.audit
        if not self.is_tested and audit["verdict"] != BEYOND:
            return "Not fully tested", audit["finding"]
        if audit["verdict"] == WITHIN:
            return _HEADLINES[WITHIN], _ALL_WITHIN
        return _HEADLINES[audit["verdict"]], audit["finding"]

    def _who(self) -> Answer:
        verdict, reference = self.audit["verdict"], self.audit["reference"]
        if not self.is_tested:
            return "Not tested", "This audit did not compare the groups."
        if verdict == WITHIN:
            return "No group", f"No group pays more or less than {quoted(reference)} by more than the tolerance."
        if self.kind == "proxy":
            if verdict == UNDECIDED:
                return "No group as a whole", "The groups pay within tolerance of each other. The proxy effect is open."
            return "Some segments", "Their prices hold the cost of the groups that are common in them."
        if verdict == UNDECIDED:
            return "Not known", f"The data cannot settle it for {listing(map(quoted, self._groups), most=8)}."
        if paying_more := [level for level in self._groups if self._interval_of(level)["estimate"] > 0]:
            return listing(paying_more), f"They pay more than {quoted(reference)} {AT_EQUAL[self.kind]}."
        return reference, f"They pay more than {listing(map(quoted, self._groups))} {AT_EQUAL[self.kind]}."

    def _overpayment(self, level: str) -> str:
        """Of the group that the finding is against."""
        payer = level if self._interval_of(level)["estimate"] > 0 else self.audit["reference"]
        paid = (self.audit["money"] or {}).get(payer)
        if self.audit["gap_verdict"] != BEYOND or not paid or paid["total"]["low"] <= 0:
            return ""
        each, total = money(paid["per_policy"]["estimate"]), money(paid["total"]["estimate"])
        return f" In a year, {quoted(payer)} overpays about {each} a policy, and {total} in all."

    def _of_groups(self) -> list[Answer]:
        audit, level = self.audit, self._groups[0]
        if (interval := self._interval_of(level)) is None:
            few = (
                f"There are too few people or claims in {quoted(level)} or {quoted(audit['reference'])} to measure it."
            )
            return [("Unknown", few), ("Not at all", "No interval can be given.")]
        lead = {BEYOND: "The group", WITHIN: "The largest estimate is that", UNDECIDED: "The estimate is that"}
        size = (
            f"{lead[audit['verdict']]} {quoted(level)} pays {more_or_less(interval['estimate'])} than "
            f"{quoted(audit['reference'])} {AT_EQUAL[self.kind]}."
        )
        sureness = (
            f"This 95% interval includes the noise. It {_SIDES[audit['verdict']]} the tolerance of "
            f"±{as_limit(audit['gap_tolerance'])}."
        )
        return [(signed(interval["estimate"]), size + self._overpayment(level)), (span(interval), sureness)]

    def _of_proxy_effect(self) -> list[Answer]:
        effect, verdict = self.audit["proxy_effect"], self.audit["proxy_verdict"]
        if effect is None:
            return [("Unknown", "The fit's errors are too large."), ("Not at all", "More policies are needed.")]
        size = "This is the proxy effect: the typical part of a price that comes from proxies, over the mean price."
        sureness = (
            f"This 95% interval includes the noise. It {_SIDES[verdict]} the tolerance of "
            f"{as_limit(self.audit['tolerance'])}."
        )
        return [
            (percent(effect["estimate"]), size),
            (f"{percent(effect['low'])} to {percent(effect['high'])}", sureness),
        ]

    @cached_property
    def recommended(self) -> dict[str, Any] | None:
        """The alternative that moves prices least, among those that nearly close the gap."""
        offered = self.audit["alternatives"] or []
        if not offered:
            return None
        closing = [each for each in offered if _largest_gap(each) < self.audit["gap_tolerance"] / 2]
        return dict(min(closing, key=lambda each: each["mean_move"]) if closing else min(offered, key=_largest_gap))

    def _more_data(self) -> str:
        helps = ["more policies or years"]
        if self.summary["matched_percent"] < _MOSTLY_MATCHED:
            helps.append("the attribute for more people")
        if self.summary.get("noise_identified") is False:
            helps.append("a known keep probability")
        elif self.summary["keep_probability"] < 1:
            helps.append("a higher keep probability")
        if "release_epsilon" in self.summary:
            helps.append("a larger release ε")
        return f"Do not report this tariff as cleared or as unfair. Run the study again with {', or '.join(helps)}."

    def _next(self) -> Answer:
        verdict, chosen = self.audit["verdict"], self.recommended
        if not self.is_tested:
            return "Fit again", "Upgrade both the TTP service and the insurer service, and then fit again."
        if verdict == WITHIN:
            return "File this report", "Run the audit again when the tariff or the book changes, and once a year."
        if verdict == UNDECIDED:
            return "Get more data", self._more_data()
        if self.kind == "direct":
            advice = "Find what in the tariff reads the attribute, and remove it. If the tariff has a factor that this "
            return "Check the tariff", advice + "study lacks, add it and run again: it may explain the difference."
        if chosen is None or self.kind == "proxy":
            advice = "Use this model's fair price, or correct today's price by making it the base_price."
            return "Change the tariff", advice
        gap = chosen["gap"][self.audit["lead_group"]]
        left = f" It leaves a gap of {signed(gap['estimate'])}" if gap else " It is listed below"
        start = f"Start from the alternative {quoted(chosen['name'])}."
        return "Change the tariff", f"{start}{left}, and moves prices by {percent(chosen['mean_move'])} on average."

    def answers(self) -> list[dict[str, str]]:
        size_and_sureness = self._of_proxy_effect() if self.kind == "proxy" else self._of_groups()
        found = [self._headline(), self._who(), *size_and_sureness, self._next()]
        return [
            {"question": question, "answer": answer, "detail": detail}
            for question, (answer, detail) in zip(_QUESTIONS, found, strict=True)
        ]

    def caveats(self) -> list[str]:
        """What the verdict rests on, and whom it is about."""
        summary = self.summary
        found = [] if self.is_tested else [_EARLIER_MEASURE]
        if (self.audit["gap_verdict"], self.audit["proxy_verdict"]) == (BEYOND, WITHIN):
            found.append(
                "A gap needs no proxy effect. That measure counts only charges for the groups' own difference in "
                "claims, while the gap counts every charge that the risk does not explain."
            )
        if summary["matched_percent"] < _MOSTLY_MATCHED:
            found.append(
                f"The figures by group describe only the policies that have an attribute, which are about "
                f"{summary['matched_percent']}% of the book. The others may differ from them."
            )
        if summary.get("noise_identified") is False:
            covered = "The intervals of the gap and of direct use cover" if self.is_tested else "No interval covers"
            found.append(f"The keep probability is unknown. {covered} the whole range that the data allow for it.")
        return found
