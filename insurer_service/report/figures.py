"""Every figure in the report, as plain JSON."""

from typing import Any

from insurer_service.audit.prices import todays_price
from insurer_service.models import store
from insurer_service.models.loading import price_book
from insurer_service.models.reading import what_was_read
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.effect import effect_is_clear, proxy_effect
from insurer_service.pricing.groups import group_figures
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.records import Evidence, Plan
from insurer_service.report import segments
from insurer_service.report.answers import answers
from insurer_service.report.findings import findings
from insurer_service.report.levels import large_factors
from insurer_service.report.territories import territory_figures
from insurer_service.report.verdict import Opening, as_shown
from insurer_service.tariffs.use import use_of
from shared.errors import percent
from shared.records import Floats


def _proxies(evidence: Evidence) -> list[dict[str, Any]]:
    strengths: dict[str, float] = {}
    for term, strength in zip(evidence.rating.parts[0].transform.terms, evidence.result.proxy_strengths, strict=True):
        strengths[term.name] = max(strength, strengths.get(term.name, 0))
    return [{"factor": name, "strength": strengths[name]} for name in sorted(strengths, key=lambda n: -strengths[n])]


def _residual_check(priced: PricedBook) -> dict[str, Any] | None:
    """That of the fit that disagrees most."""
    checks = [check for evidence in priced.evidence if (check := evidence.result.residual_check)]
    worst = max(checks, key=lambda check: (check.disagrees, check.difference), default=None)
    return {**worst.model_dump(), "disagrees": worst.disagrees} if worst else None


def _switch(priced: PricedBook, factors: list[dict[str, Any]], current: Floats) -> dict[str, Any]:
    return {**segments.moves(priced, factors, "current", current), "double_lift": segments.double_lift(priced, current)}


def figures_of(priced: PricedBook, summary: dict[str, Any]) -> dict[str, Any]:
    others = {"current": todays_price(priced, priced.as_fitted.fair)} if "audit" in summary else {}
    factors = segments.along_factors(priced, others)
    before, v = others.get("current", priced.as_fitted.unaware), priced.book.v
    first = priced.evidence[0].result
    result = priced.single.result if priced.single else None
    spec, groups = priced.plan.spec.model_dump(mode="json", exclude_none=True), group_figures(priced)
    spec["fit"] = {"estimator": summary["estimator"], **spec["fit"]}
    figures = {
        "fits": priced.fits,
        "completes": priced.plan.completes,
        "summary": summary,
        "read_sentence": what_was_read(priced).sentence(),
        "factors": factors,
        "large_factors": large_factors(factors, same_total=float(before @ v / (priced.as_fitted.fair @ v))),
        "territory": territory_figures(priced, others.get("current")),
        "moves": segments.moves(priced, factors, "unaware", priced.as_fitted.unaware),
        "switch": _switch(priced, factors, others["current"]) if others else None,
        "proxy_effect": proxy_effect(priced),
        "effect_is_clear": effect_is_clear(priced, groups),
        "groups": groups,
        "proxies": _proxies(priced.evidence[0]),
        "calibration": segments.calibration(priced),
        "cross_check": result.cross_check.model_dump() if result and result.cross_check else None,
        "residual_check": _residual_check(priced),
        "parity": [row.model_dump() for row in result.parity_metrics] if result else [],
        "spec": spec,
        "attribute_set": priced.plan.attribute_set,
        "noise": first.noise.model_dump(),
        "share_by_group": first.group_audits[0].share_of_rows if first.group_audits else 1.0,
        "counts_claims": priced.plan.spec.counts_claims,
    }
    if "audit" not in summary:
        return {"answers": answers(figures), "findings": findings(figures), "audit": None, **figures}
    opening = Opening(as_shown(summary["audit"]), summary)
    sentences = [*opening.audit["findings"], *opening.caveats()]
    return {"answers": opening.answers(), "findings": sentences, "audit": opening.audit, **figures}


def _of_alternative(plan: Plan, summary: dict[str, Any]) -> dict[str, Any]:
    chosen = summary["alternative"]
    sentences = [
        chosen["description"],
        f"It keeps today's total premium, and moves a price by {percent(chosen['mean_move'])} on average.",
        "The gap that it leaves is an estimate from the audit of today's price. Audit this tariff before you file it.",
    ]
    spec = plan.spec.model_dump(mode="json", exclude_none=True)
    about = {"fits": [chosen["of_model"]], "spec": spec, "attribute_set": plan.attribute_set}
    return {"findings": sentences, "summary": summary, **about}


def report_figures(insurer: Insurer, model: str) -> dict[str, Any]:
    priced = price_book(insurer, model)
    with insurer.database.read() as connection:
        summary = store.describe(connection, model).summary
        portfolio = portfolios.describe(connection, priced.plan.portfolio)
        claims = portfolios.describe(connection, priced.plan.claims).sha256 if priced.plan.claims else None
    # The model has kept what it needs of the areas, so their upload may have been deleted.
    counts = priced.evidence[0].area_counts
    assert summary is not None
    return {
        **(_of_alternative(priced.plan, summary) if priced.plan.alternative else figures_of(priced, summary)),
        "model": model,
        "portfolio_sha256": portfolio.sha256,
        "claims_sha256": claims,
        "areas_sha256": counts.sha256 if counts else None,
        "use": use_of(insurer, model),
        # `run` fills this in.
        "study": None,
    }
