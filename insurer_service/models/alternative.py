"""Turns one of an audit's alternatives into a model. It needs no fit, so it spends no budget."""

from typing import Any

import numpy as np

from insurer_service.audit.alternatives import Alternative
from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.remedies import Remedies
from insurer_service.audit.rules import FAIR
from insurer_service.audit.verdict import group_findings
from insurer_service.models import store
from insurer_service.models.derivation import plan_premium
from insurer_service.models.loading import price_book, yearly_price_column
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Part, Rating
from insurer_service.pricing.records import Adoption, Plan
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.transforms.transform import Transform
from shared import VERSION
from shared.errors import InputError, counted, quoted, suggestion
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.heads.splitting import Split

# An alternative has one price for everyone, so its tariff has one head.
_EVERYONE = "all"


def _require_offered(name: str, offered: list[str]) -> None:
    if not offered:
        raise InputError("This model has no alternatives. They come with an audit that could measure a group's gap.")
    if name not in offered:
        raise InputError(f"The audit has no alternative {quoted(name)}; {suggestion(name, offered)}")


def plan_alternative(insurer: Insurer, model: str, name: str) -> Plan:
    with insurer.database.read() as connection:
        summary, plan = store.require_ready(connection, model).summary or {}, store.plan_of(connection, model)
        portfolios.describe(connection, plan.portfolio)
    _require_offered(name, [each["name"] for each in summary.get("audit", {}).get("alternatives") or []])
    if name == FAIR:
        return plan_premium(insurer, plan.perils or [[model]], plan.spec.pricing)
    return plan.model_copy(update={"alternative": Adoption(model=model, name=name)})


def _base_price(audited: PricedBook) -> Multiplier:
    spec, base_price = audited.plan.spec, audited.rating.parts[0].base_price
    if spec.current_premium or base_price is None:
        return Multiplier(name=yearly_price_column(spec), decimal=".")
    return base_price


def _part(alternative: Alternative, transform: Transform, audited: PricedBook) -> Part:
    first = audited.rating.parts[0]
    if alternative.coefficients is not None:
        heads = Heads.linear("log", alternative.coefficients[None])
        return Part(model=first.model, transform=transform, unaware=heads, heads=heads, offset=first.offset)
    assert alternative.log_multipliers is not None
    heads = Heads.linear("log", np.append(0, alternative.log_multipliers)[None])
    return Part(
        model=first.model,
        transform=Transform(factors=[each for each in transform.factors if each.name == alternative.factor]),
        unaware=heads,
        heads=heads,
        base_price=_base_price(audited),
        # With a power of zero, the price is the base price times the head.
        split=Split(group_logits=np.zeros((1, 1 + len(alternative.log_multipliers))), power=0),
    )


def _warnings(part: Part, audited: PricedBook) -> list[str]:
    charged = audited.book.current_premium()
    if not part.base_price or charged is None:
        return []
    found = [
        f"This tariff multiplies today's price. So a quote, or a new file of policies, must bring "
        f"{quoted(part.base_price.name)}: what today's tariff charges for one unit of exposure."
    ]
    if unpriced := int((charged <= 0).sum()):
        found.append(
            f"{counted(unpriced, 'row has', 'rows have')} no exposure or no premium today. The new price of such a "
            "row starts from today's mean price."
        )
    return found


@np.errstate(all="ignore")
def build_alternative(insurer: Insurer, adoption: Adoption) -> tuple[Rating, dict[str, Any]]:
    """Return the alternative's tariff, and its model's summary."""
    audited = price_book(insurer, adoption.model)
    found = group_findings(audited)
    assert found is not None
    remedies = Remedies(AuditedPrice.of(audited), found)
    offered = {each.name: each for each in remedies.alternatives()}
    _require_offered(adoption.name, list(offered))
    part = _part(offered[adoption.name], remedies.policy_costs.transform, audited)
    rating = Rating(parts=[part], levels=[_EVERYONE], shares=[1], mixing=Mixing(distribution=[1]), is_alternative=True)
    figures = remedies.figures(offered[adoption.name]) | {
        "of_model": adoption.model,
        "reference": found.reference,
        "gap_today": {level: each["interval"] for level, each in found.gaps.items()},
        "deviance_today": remedies.deviance_today,
        "deviance_is_held_out": audited.is_validated,
    }
    summary: dict[str, Any] = {
        "rows": len(audited.book.y),
        "levels": audited.rating.levels,
        "factors": list(rating.factors),
        "alternative": figures,
        "warnings": _warnings(part, audited),
        "version": VERSION,
    }
    if audited.evidence[0].result.names:
        summary["warnings"].append("The groups were inferred from names. The audit's report says what that assumes.")
    return rating, summary
