"""The audit as it goes into a model's summary: three findings, and the worst of their verdicts."""

from typing import Any, NamedTuple

import numpy as np

from insurer_service.audit import findings, measures
from insurer_service.audit.by_group import GroupFindings
from insurer_service.audit.gaps import Comparison
from insurer_service.audit.inferred import name_figures, name_sentences
from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.proxy import ProxyEffect
from insurer_service.audit.remedies import Remedies
from insurer_service.audit.rules import BEST_TO_WORST, BEYOND, UNDECIDED, judge, worst
from insurer_service.pricing.draws import has_draws
from insurer_service.pricing.effect import effect_is_clear
from insurer_service.pricing.groups import Groups, Interval, audit_reference
from insurer_service.pricing.priced import PricedBook
from insurer_service.spec import AuditOptions

_WITHOUT_GROUPS = {"gap_verdict": UNDECIDED, "direct_verdict": UNDECIDED} | dict.fromkeys(
    ("reference", "overcharge", "gap", "direct", "drivers", "alternatives")
)


class _Finding(NamedTuple):
    verdict: str
    sentences: list[str]


def why_no_audit(priced: PricedBook) -> str | None:
    """Say why the price that the spec names cannot be audited, if it cannot."""
    charged = priced.book.current_premium()
    if not has_draws(priced):
        return "The premium charged today is not audited: that needs the residual estimator, at both services."
    if not (priced.has_group_figures and priced.evidence[0].result.group_model):
        return "The price is not audited: fit the whole premium from one spec, as frequency-severity or tweedie."
    if charged is not None and charged @ priced.book.v <= 0:
        return "The premium charged today is not audited, since its total is not above zero."
    return None


def group_findings(priced: PricedBook) -> GroupFindings | None:
    """Compare the groups. Return None for a fit that an earlier release made, at either service."""
    reference = audit_reference(priced)
    if reference is None:
        return None
    result = priced.evidence[0].result
    comparison = Comparison(result.group_audits, priced.rating.levels, reference, result.groups.measurable)
    return GroupFindings(comparison, priced.plan.spec.audit or AuditOptions())


def _no_more_than(effect: Interval, vulnerability: Interval) -> Interval:
    """Limit the effect to the vulnerability, and start its interval at zero.

    Where the claims show nothing to proxy, a price that follows the vulnerability is following noise.
    """
    return {
        "estimate": min(effect["estimate"], vulnerability["estimate"]),
        "low": 0,
        "high": min(effect["high"], vulnerability["high"]),
    }


def proxy_finding(audited: AuditedPrice, groups: Groups | None, tolerance: float, fee: float) -> dict[str, Any]:
    """Return the proxy effect with its verdict, and where it falls if the claims show a proxy at all."""
    proxy = ProxyEffect(audited, fee)
    effect = proxy.interval()
    vulnerability = measures.vulnerability(audited)
    # The fit's own test sees main effects alone.
    is_clear = effect_is_clear(audited.priced, groups.figures() if groups else None)
    is_clear = bool(is_clear or vulnerability["low"] > tolerance / 2)
    if effect and not is_clear:
        effect = _no_more_than(effect, vulnerability)
    return {
        "proxy_verdict": judge(effect, tolerance),
        "proxy_effect": effect,
        "claims_show_a_proxy": is_clear,
        "proxy_vulnerability": vulnerability,
        "carriers": proxy.carriers() if is_clear and effect else None,
    }


def _other_measures(audited: AuditedPrice, groups: Groups | None) -> dict[str, Any]:
    name = "current" if audited.priced.plan.spec.current_premium else "unaware"
    return {
        "commercial_loading": measures.commercial_loading(audited),
        "proxy_discrimination": measures.proxy_discrimination(audited),
        "demographic_unfairness": measures.demographic_unfairness(groups, name) if groups else None,
        "groups": measures.against_the_fitted_price(groups, name) if groups else None,
    }


def _sentences(found: dict[str, Any], by_group: GroupFindings | None) -> list[str]:
    """Put the findings into words, with the worst first."""
    if by_group is None:
        ordered = [_Finding(UNDECIDED, [findings.NOT_TESTED])]
    else:
        gap = _Finding(found["gap_verdict"], by_group.sentences("gap"))
        direct = _Finding(found["direct_verdict"], by_group.sentences("direct"))
        # Direct use is the cause of the gap that it makes, so it comes before that.
        ordered = [direct, gap] if direct.verdict == BEYOND else [gap, direct]
    proxy = findings.of_proxy_effect(found["price"], found["proxy_verdict"], found["proxy_effect"], found["tolerance"])
    ordered.append(_Finding(found["proxy_verdict"], [proxy]))
    ordered.sort(key=lambda finding: -BEST_TO_WORST.index(finding.verdict))

    sentences = []
    for finding in ordered:
        sentences += finding.sentences
    if by_group:
        sentences.append(findings.of_fee(found["fixed_expense"], found["fixed_expense_is_assumed"]))
    return sentences


@np.errstate(all="ignore")
def audit(priced: PricedBook) -> dict[str, Any]:
    """Audit the price that the spec names for a gap between groups, for direct use and for a proxy effect."""
    spec = priced.plan.spec
    options = spec.audit or AuditOptions()
    audited = AuditedPrice.of(priced)
    groups = Groups.of(priced)
    by_group = group_findings(priced)

    found: dict[str, Any] = {
        "price": str(spec.current_premium or spec.base_price),
        "tolerance": options.tolerance,
        "gap_tolerance": options.gap_tolerance,
    }
    if by_group:
        fee = by_group.fee
        found |= by_group.summary(priced.book)
        found |= Remedies(audited, by_group).summary()
    else:
        fee = options.fixed_expense or 0.0
        found |= _WITHOUT_GROUPS
    found |= proxy_finding(audited, groups, options.tolerance, fee)
    found |= _other_measures(audited, groups)

    sentences = _sentences(found, by_group)
    if by_group and (names := priced.evidence[0].result.names):
        found["names"] = name_figures(by_group, names)
        sentences += name_sentences(found)
    verdict = worst([found["gap_verdict"], found["direct_verdict"], found["proxy_verdict"]])
    return {"verdict": verdict, "finding": sentences[0], "findings": sentences, **found}
