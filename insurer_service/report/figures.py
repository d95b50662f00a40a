"""Every figure in the report, as plain JSON."""

from typing import Any

from insurer_service.models import store
from insurer_service.models.loading import price_book
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.records import Evidence
from insurer_service.report import segments
from insurer_service.report.findings import claims_effect, findings
from insurer_service.report.groups import group_figures


def _proxies(evidence: Evidence) -> list[dict[str, Any]]:
    strengths: dict[str, float] = {}
    for term, strength in zip(evidence.rating.parts[0].transform.terms, evidence.result.proxy_strengths, strict=True):
        strengths[term.name] = max(strength, strengths.get(term.name, 0))
    return [{"factor": name, "strength": strengths[name]} for name in sorted(strengths, key=lambda n: -strengths[n])]


def _proxy_effect(priced: PricedBook) -> dict[str, Any] | None:
    """A whole premium has only its fits' verdicts."""
    effects = [evidence.result.proxy_effect for evidence in priced.evidence]
    if len(effects) == 1:
        return effects[0].model_dump() if effects[0] else None
    return {"is_clear": any(effect.is_clear for effect in effects if effect)} if all(effects) else None


def _residual_check(priced: PricedBook) -> dict[str, Any] | None:
    """That of the fit that disagrees most."""
    checks = [check for evidence in priced.evidence if (check := evidence.result.residual_check)]
    worst = max(checks, key=lambda check: (check.disagrees, check.difference), default=None)
    return {**worst.model_dump(), "disagrees": worst.disagrees} if worst else None


def figures_of(priced: PricedBook, summary: dict[str, Any]) -> dict[str, Any]:
    factors = [segments.along_factor(priced, factor) for factor in priced.rating.factors.values()]
    result, spec = (
        priced.single.result if priced.single else None,
        priced.plan.spec.model_dump(mode="json", exclude_none=True),
    )
    spec["fit"] = {"estimator": summary["estimator"], **spec["fit"]}
    figures = {
        "fits": [part.model for part in priced.rating.parts],
        "summary": summary,
        "factors": factors,
        "moves": segments.moves(priced, factors),
        "proxy_effect": _proxy_effect(priced),
        "groups": group_figures(priced, result) if result else None,
        "proxies": _proxies(priced.evidence[0]),
        "calibration": segments.calibration(priced),
        "cross_check": result.cross_check.model_dump() if result and result.cross_check else None,
        "residual_check": _residual_check(priced),
        "parity": [row.model_dump() for row in result.parity_metrics] if result else [],
        "spec": spec,
        "attribute_set": priced.plan.attribute_set,
    }
    return {"findings": findings(figures), "effect_is_clear": claims_effect(figures), **figures}


def report_figures(insurer: Insurer, model: str) -> dict[str, Any]:
    priced = price_book(insurer, model)
    with insurer.database.read() as connection:
        summary = store.describe(connection, model).summary
        portfolio = portfolios.describe(connection, priced.plan.portfolio)
    assert summary is not None
    return {**figures_of(priced, summary), "model": model, "portfolio_sha256": portfolio.sha256}
