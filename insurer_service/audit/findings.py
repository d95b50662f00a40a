"""The audit's three findings as sentences. Every figure in them is one that a verdict was judged on."""

from typing import Any

from insurer_service.audit.rules import BEYOND, UNDECIDED, WITHIN, Interval
from shared import limits
from shared.errors import listing, percent, quoted

# For each group but the reference: its `verdict`, and the `interval` that the verdict was judged on.
Judged = dict[str, dict[str, Any]]

AT_EQUAL = {"gap": "for the same risk", "direct": "at the same factors"}
# Every group that has too little data is named.
_MOST_NAMED = limits.SENSITIVE_LEVELS
_SUBJECTS = {"gap": "the gap between groups", "direct": "direct use of the attribute"}
NOT_TESTED = (
    "The gap between groups and direct use of the attribute were not tested, because this fit was made with an "
    "earlier release. Fit again once both the TTP service and the insurer service are upgraded."
)
_UNLISTED_FACTOR = (
    "A rating factor that the tariff uses, and that this study does not list, also shows as direct use if the groups "
    "differ in it."
)
_PROXY = {
    WITHIN: "The proxy effect in {price} is within the tolerance of {tolerance}",
    BEYOND: "The proxy effect in {price} is beyond the tolerance of {tolerance}",
    UNDECIDED: "There is not enough data to tell whether the proxy effect in {price} is within the tolerance of "
    "{tolerance}",
}


def as_limit(tolerance: float) -> str:
    return f"{100 * tolerance:g}%"


def signed(share: float) -> str:
    """Format a share as a percentage with its sign. A figure that rounds to nothing gets no sign."""
    return percent(share, signed=True) if abs(share) >= 0.00005 else "0.0%"


def span(interval: Interval) -> str:
    return f"{signed(interval['low'])} to {signed(interval['high'])}"


def more_or_less(share: float) -> str:
    return f"{percent(abs(share))} {'more' if share > 0 else 'less'}"


def groups_with(judged: Judged, verdict: str) -> list[str]:
    """List the groups that have this verdict, with the largest figure first and those without one last."""

    def size(level: str) -> float:
        interval = judged[level]["interval"]
        return -abs(interval["estimate"]) if interval else 0.0

    return sorted((level for level, each in judged.items() if each["verdict"] == verdict), key=size)


def _beyond(kind: str, level: str, interval: Interval, reference: str, limit: str) -> str:
    return (
        f"The group {quoted(level)} pays {more_or_less(interval['estimate'])} than {quoted(reference)} "
        f"{AT_EQUAL[kind]} (95% interval {span(interval)}). So {_SUBJECTS[kind]} is beyond the tolerance of {limit}."
    )


def _undecided(kind: str, judged: Judged, reference: str, limit: str) -> str:
    def detail(level: str) -> str:
        interval = judged[level]["interval"]
        return (
            f"{quoted(level)} (95% interval {span(interval)})" if interval else f"{quoted(level)} (too few to measure)"
        )

    groups = listing(map(detail, groups_with(judged, UNDECIDED)), most=_MOST_NAMED)
    return (
        f"There is not enough data to tell whether {_SUBJECTS[kind]} is within the tolerance of {limit}. "
        f"Against {quoted(reference)}, it is open for {groups}."
    )


def _within(kind: str, level: str, interval: Interval, reference: str, limit: str) -> str:
    return (
        f"{_SUBJECTS[kind].capitalize()} is within the tolerance of {limit}. The largest difference from "
        f"{quoted(reference)} {AT_EQUAL[kind]} is {signed(interval['estimate'])}, for {quoted(level)} "
        f"(95% interval {span(interval)})."
    )


def of_groups(kind: str, judged: Judged, reference: str, tolerance: float) -> list[str]:
    """Return the sentences about the gap or about direct use, as `kind` says, with the worst first."""
    limit = as_limit(tolerance)
    found = [_beyond(kind, level, judged[level]["interval"], reference, limit) for level in groups_with(judged, BEYOND)]
    if found and kind == "direct":
        found.append(_UNLISTED_FACTOR)
    if groups_with(judged, UNDECIDED):
        found.append(_undecided(kind, judged, reference, limit))
    if found:
        return found
    largest = groups_with(judged, WITHIN)[0]
    return [_within(kind, largest, judged[largest]["interval"], reference, limit)]


def of_fee(share: float, is_assumed: bool) -> str:
    if not is_assumed:
        return f"The gap takes {as_limit(share)} of the premium to be a flat fee, as the spec says."
    return (
        f"The gap assumes that {as_limit(share)} of the premium is a flat fee. No share from 0% to 30% gives the gap a "
        "better verdict. If you know the real share, give it as audit.fixed_expense."
    )


def of_proxy_effect(price: str, verdict: str, effect: Interval | None, tolerance: float) -> str:
    opening = _PROXY[verdict].format(price=quoted(price), tolerance=as_limit(tolerance))
    if effect is None:
        return f"{opening}."
    low, high = percent(effect["low"]), percent(effect["high"])
    return f"{opening}: it is {percent(effect['estimate'])} of the mean price (95% interval {low} to {high})."
