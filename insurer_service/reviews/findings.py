"""Every audit that bears on a model, each labelled with the price that it is about."""

from typing import Any

from pydantic import BaseModel

from insurer_service.audit.findings import NOT_TESTED, signed, span
from insurer_service.audit.rules import UNDECIDED, judge, worst
from insurer_service.models import store as models
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.reviews import store
from insurer_service.spec import AuditOptions
from shared.errors import quoted


class Measure(BaseModel):
    """A figure that a verdict was judged on, with its 95% interval."""

    kind: str
    label: str
    verdict: str
    interval: dict[str, float] | None


class AuditFindings(BaseModel):
    subject: str
    # False for the audit that a fit makes of the premium or the base price in its portfolio.
    is_of_own_price: bool
    verdict: str
    # The verdicts on the gap, on direct use and on the proxy effect, as far as they were tested.
    verdicts: dict[str, str]
    measures: list[Measure]
    findings: list[str]


def _measures(audit: dict[str, Any], proxy_verdict: str) -> list[Measure]:
    found = [
        Measure(kind=kind, label=f"{level}, against {audit['reference']}", **judged)
        for kind, by_level in audit.get("by_group", {}).items()
        for level, judged in by_level.items()
    ]
    proxy = Measure(
        kind="proxy", label="as a share of the mean price", verdict=proxy_verdict, interval=audit["proxy_effect"]
    )
    return [*found, proxy]


def _of_audit(audit: dict[str, Any], subject: str, *, is_of_own_price: bool) -> AuditFindings:
    if "gap_verdict" in audit:
        verdicts = {name: audit[f"{name}_verdict"] for name in ("gap", "direct", "proxy")}
        verdict, findings = audit["verdict"], audit["findings"]
    else:
        # Format 2 tested the proxy effect alone, which cannot clear a tariff.
        verdicts = {"proxy": audit["verdict"]}
        verdict, findings = worst([audit["verdict"], UNDECIDED]), [audit["finding"], NOT_TESTED]
    return AuditFindings(
        subject=subject,
        is_of_own_price=is_of_own_price,
        verdict=verdict,
        verdicts=verdicts,
        measures=_measures(audit, verdicts["proxy"]),
        findings=findings,
    )


def _of_alternative(model: ReadyModel) -> AuditFindings:
    chosen = model.summary["alternative"]
    tolerance = (model.plan.spec.audit or AuditOptions()).gap_tolerance
    measures = [
        Measure(
            kind="gap", label=f"{level}, against {chosen['reference']}", verdict=judge(gap, tolerance), interval=gap
        )
        for level, gap in chosen["gap"].items()
    ]
    verdict = worst(each.verdict for each in measures)
    findings = [
        f"Against {quoted(chosen['reference'])}, it leaves a gap of {signed(gap['estimate'])} for {quoted(level)} "
        f"(95% interval {span(gap)})."
        for level, gap in chosen["gap"].items()
        if gap
    ]
    return AuditFindings(
        subject="this model's price, as estimated from the audit that proposed it",
        is_of_own_price=True,
        verdict=verdict,
        verdicts={"gap": verdict},
        measures=measures,
        findings=findings,
    )


def _of_latest_review(insurer: Insurer, model: str) -> list[AuditFindings]:
    for review in reversed(store.describe_all(insurer, model)):
        if review.audit and review.audit.model and review.audit.verdict:
            with insurer.database.read() as connection:
                summary = models.describe(connection, review.audit.model).summary or {}
            subject = f"this model's price, in its review of {review.created_at:%Y-%m-%d}"
            return [_of_audit(summary["audit"], subject, is_of_own_price=True)]
    return []


def audits_of(insurer: Insurer, model: ReadyModel) -> list[AuditFindings]:
    """Return the audit in the model's latest review that has one, and then the audit that came with the model."""
    found = _of_latest_review(insurer, model.id)
    if "alternative" in model.summary:
        found.append(_of_alternative(model))
    elif audit := model.summary.get("audit"):
        subject = f"the price {quoted(audit['price'])} in this model's portfolio"
        found.append(_of_audit(audit, subject, is_of_own_price=False))
    return found
