"""Every figure in the report, as plain JSON."""

from typing import Any

from insurer_service.models import store
from insurer_service.models.loading import price_book
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.records import Evidence
from insurer_service.report import segments
from insurer_service.report.findings import findings
from insurer_service.report.groups import group_figures


def _proxies(evidence: Evidence) -> list[dict[str, Any]]:
    strengths: dict[str, float] = {}
    for term, strength in zip(evidence.rating.parts[0].transform.terms, evidence.result.proxy_strengths, strict=True):
        strengths[term.name] = max(strength, strengths.get(term.name, 0))
    return [{"factor": name, "strength": strengths[name]} for name in sorted(strengths, key=lambda n: -strengths[n])]


def report_figures(insurer: Insurer, model: str) -> dict[str, Any]:
    priced = price_book(insurer, model)
    with insurer.database.read() as connection:
        summary = store.describe(connection, model).summary
        portfolio = portfolios.describe(connection, priced.plan.portfolio)
    factors = [segments.along_factor(priced, factor) for factor in priced.rating.factors.values()]
    result = priced.single.result if priced.single else None
    figures = {
        "model": model,
        "fits": [part.model for part in priced.rating.parts],
        "summary": summary,
        "factors": factors,
        "moves": segments.moves(priced, factors),
        "groups": group_figures(priced, result) if result else None,
        "proxies": _proxies(priced.evidence[0]),
        "calibration": segments.calibration(priced),
        "cross_check": result.cross_check.model_dump() if result and result.cross_check else None,
        "parity": [row.model_dump() for row in result.parity_metrics] if result else [],
        "spec": priced.plan.spec.model_dump(mode="json", exclude_none=True),
        "attribute_set": priced.plan.attribute_set,
        "portfolio_sha256": portfolio.sha256,
    }
    return {"findings": findings(figures), **figures}
