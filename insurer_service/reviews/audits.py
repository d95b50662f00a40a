"""The audit that a review can repeat: a fit on the newer data, with the live model's price as the premium charged."""

from typing import Any

from insurer_service.models.budget_routes import budget_of
from insurer_service.models.extract import Extract
from insurer_service.models.loading import LIVE_PREMIUM, ROW_NUMBER
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.records import Plan
from insurer_service.reviews.records import AuditCost
from insurer_service.spec import ModelSpec
from shared.errors import InputError, counted, listing, quoted
from shared.messages import ReleaseBudget
from shared.tables.text import fold


def _private_cost(name: str, release: ReleaseBudget) -> AuditCost:
    if release.fit_epsilon is None:
        sentence = f"The private set {quoted(name)} has ε = {release.left:.3g} left, which does not pay for this audit."
    else:
        sentence = (
            f"The audit spends ε = {release.fit_epsilon:.3g} of the private set {quoted(name)}. That takes what is "
            f"left from {release.left:.3g} to {release.left_after_fit:.3g}."
        )
    is_covered = release.fit_epsilon is not None
    return AuditCost(
        attribute_set=name, private=True, is_covered=is_covered, epsilon=release.fit_epsilon, sentence=sentence
    )


def audit_cost(insurer: Insurer, model: ReadyModel, attribute_set: str, release_epsilon: float | None) -> AuditCost:
    """Ask the TTP what the audit would cost, which spends nothing."""
    budget = budget_of(insurer, attribute_set, release_epsilon)
    if budget.release:
        return _private_cost(attribute_set, budget.release)
    fits = 2 if model.plan.spec.family == "frequency-severity" else 1
    sentence = (
        f"The audit takes {counted(fits, 'fit', 'fits')} on the exact set {quoted(attribute_set)}, which has "
        f"{budget.fits_left:,} left."
    )
    if release_epsilon:
        sentence += " The set is not private, so release_epsilon has no effect."
    is_covered = fits <= budget.fits_left
    return AuditCost(attribute_set=attribute_set, private=False, is_covered=is_covered, fits=fits, sentence=sentence)


def _has_areas(insurer: Insurer, plan: Plan) -> bool:
    with insurer.database.read() as connection:
        return plan.areas is not None and portfolios.exists(connection, plan.areas)


def _audit_spec(extract: Extract, release_epsilon: float | None, has_areas: bool) -> ModelSpec:
    """Keep the model's own factors, and drop what an audit cannot use or what held for the old portfolio alone."""
    model, own = extract.model, extract.model.plan.spec
    spec: dict[str, Any] = own.model_dump(exclude={"holdout", "fit", "pricing", "parity"})
    spec |= {"id": own.id or ROW_NUMBER, "as_of": extract.as_of, "current_premium": LIVE_PREMIUM}
    spec["fit"] = {"heads": "linear" if own.fit.is_neural else own.fit.heads, "release_epsilon": release_epsilon}
    spec["transform"]["reference"] = {}
    if own.transform.kind == "network":
        spec["transform"]["kind"] = "bins"
    if own.territory and not has_areas:
        spec["territory"] = {"column": own.territory.column}
    if not (model.rating.is_alternative or own.base_price or model.rating.mixing.shift):
        # A fair price that was fitted to the claims holds no fee.
        spec["audit"] = spec.get("audit", {}) | {"fixed_expense": 0}
    return ModelSpec.model_validate(spec)


def plan_audit(insurer: Insurer, extract: Extract, attribute_set: str, release_epsilon: float | None) -> Plan:
    if extract.is_combination:
        raise InputError(
            "An audit needs a model that was fitted from one spec, such as frequency-severity or tweedie. "
            "Review this one without an attribute set."
        )
    model, source = extract.model, extract.source
    has_areas = _has_areas(insurer, model.plan)
    spec = _audit_spec(extract, release_epsilon, has_areas)
    available = {*map(fold, [*extract.policies.names, LIVE_PREMIUM, ROW_NUMBER])}
    if missing := [name for name in spec.columns if fold(name) not in available]:
        raise InputError(f"The audit needs {listing(map(quoted, missing))}, which the portfolio lacks.")
    return Plan(
        portfolio=source.portfolio,
        attribute_set=attribute_set,
        spec=spec,
        claims=source.claims,
        areas=model.plan.areas if has_areas else None,
        audits=model.id,
    )
