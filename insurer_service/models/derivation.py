"""Models made from finished fits, with no new fit and no budget: other pricing, and whole premiums."""

import sqlalchemy as sa

from insurer_service.models import store
from insurer_service.models.frequency_severity import part_ids
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Plan
from shared.errors import InputError, quoted
from shared.options import Pricing

_COUNTS = ("poisson", "bernoulli")


def _exposure(plan: Plan) -> tuple[object, ...]:
    return plan.portfolio, plan.spec.exposure, plan.spec.exposure_unit, plan.spec.exposure_dates, plan.spec.as_of


def _fit_behind(connection: sa.Connection, model: str) -> str:
    plan = store.plan_of(connection, model)
    plan.require_own_fit("be combined with others")
    fits = [fit for peril in plan.perils for fit in peril] or [model]
    if len(fits) > 1:
        raise InputError(f"The model {quoted(model)} is already a whole premium. List its fits instead.")
    return fits[0]


def plan_premium(insurer: Insurer, perils: list[list[str]], pricing: Pricing) -> Plan:
    """A fit whose own pricing failed can still be used, which is how it is repriced."""
    with insurer.database.read() as connection:
        perils = [[_fit_behind(connection, model) for model in peril] for peril in perils]
        fits = [fit for peril in perils for fit in peril]
        levels = {tuple(store.load_evidence(insurer, connection, fit).result.levels) for fit in fits}
        chains = [[store.plan_of(connection, fit) for fit in peril] for peril in perils]
        plans = [chain[0] for chain in chains]
        whole = plans[0].completes
        spec = store.plan_of(connection, whole).spec if whole and perils == [part_ids(whole)] else plans[0].spec
        portfolios.describe(connection, plans[0].portfolio)
    if any(len(chain) == 2 and [plan.spec.family in _COUNTS for plan in chain] != [True, False] for chain in chains):
        raise InputError("A peril with two models lists the frequency (poisson or bernoulli) first, then the severity.")
    if len(set(fits)) < len(fits):
        raise InputError("A model is listed twice.")
    if len(levels) > 1:
        raise InputError("The models have different sensitive levels, so they cannot be combined within groups.")
    if any(_exposure(plan) != _exposure(plans[0]) for plan in plans):
        raise InputError("The first model of every peril must have the same portfolio and exposure.")
    spec, first = spec.model_copy(update={"pricing": pricing}), plans[0]
    return Plan(
        portfolio=first.portfolio,
        attribute_set=first.attribute_set,
        spec=spec,
        claims=first.claims,
        areas=first.areas,
        perils=perils,
        audits=first.audits,
    )


def assemble(insurer: Insurer, perils: list[list[str]]) -> Rating:
    """With the first fit's empirical distribution, and no balance."""
    with insurer.database.read() as connection:
        ratings = {fit: store.load_evidence(insurer, connection, fit).rating for peril in perils for fit in peril}
        wholes = [store.plan_of(connection, peril[0]).completes for peril in perils]
    parts = []
    for number, (peril, whole) in enumerate(zip(perils, wholes, strict=True)):
        own = [ratings[fit].parts[0].model_copy(update={"peril": number}) for fit in peril]
        if whole and peril == part_ids(whole):
            own[1] = own[1].as_multiplier()
        parts += own
    first = ratings[perils[0][0]]
    parity = first.parity if len(parts) == 1 else None
    return Rating(parts=parts, levels=first.levels, shares=first.shares, mixing=first.mixing, parity=parity)
