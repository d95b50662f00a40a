"""A stored model, applied to its stored portfolio."""

import numpy as np

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.portfolios.book import Book, read_book, yearly_premium
from insurer_service.portfolios.claims import join_claims
from insurer_service.portfolios.exposure import Exposure
from insurer_service.pricing.partly import PartlyPriced
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs, Rating
from insurer_service.pricing.records import Plan
from insurer_service.spec import ModelSpec
from insurer_service.territories.areas import Areas, read_areas
from shared.records import Floats
from shared.tables.table import Table
from shared.tables.text import fold

# The columns that a review's audit adds to its portfolio.
LIVE_PREMIUM, ROW_NUMBER = "live_premium", "row number in the file"


def yearly_price_column(spec: ModelSpec) -> str:
    """The base price of an alternative that changes the premium charged today."""
    return f"{spec.current_premium}_per_year"


def _with_yearly_price(table: Table, spec: ModelSpec, exposure: Floats) -> Table:
    if (charged := yearly_premium(table, spec, Exposure(table, spec), exposure)) is None:
        return table
    mean = np.average(charged, weights=exposure)
    return table.with_numbers({yearly_price_column(spec): np.where(charged > 0, charged, mean)}, [])


def with_base_price(table: Table, plan: Plan, spec: ModelSpec) -> Table:
    """Give any table the base price of an alternative, if it has the premium that this comes from.

    `spec` reads the table's exposure.
    """
    charged = plan.spec.current_premium
    if not (plan.alternative and charged and table.has(charged)) or table.has(yearly_price_column(plan.spec)):
        return table
    return _with_yearly_price(table, spec.model_copy(update={"current_premium": charged}), Exposure(table, spec).earned)


def _with_live_premium(insurer: Insurer, table: Table, model: str, spec: ModelSpec) -> Table:
    """Add what the model charges each row, and leave out the rows that it would refuse."""
    with insurer.database.read() as connection:
        table = with_base_price(table, store.plan_of(connection, model), spec)
    live = PartlyPriced(store.load_rating(insurer, model), table)
    premiums = np.where(live.is_priced, live.fair, 0) * Exposure(table, spec).term
    table = table.with_numbers({LIVE_PREMIUM: premiums, ROW_NUMBER: np.arange(1.0, table.rows + 1)}, [])
    return table if live.is_priced.all() else table.take(np.flatnonzero(live.is_priced))


def load_table(insurer: Insurer, plan: Plan) -> Table:
    """The plan's policies, with their claims joined."""
    table = portfolios.load(insurer, plan.portfolio)
    if plan.claims:
        table = join_claims(table, portfolios.load(insurer, plan.claims), plan.spec)
    if plan.audits:
        table = _with_live_premium(insurer, table, plan.audits, plan.spec)
    return _with_yearly_price(table, plan.spec, read_book(table, plan.spec).v) if plan.alternative else table


def load_areas(insurer: Insurer, plan: Plan) -> Areas | None:
    if plan.areas is None or plan.spec.territory is None:
        return None
    return read_areas(portfolios.load(insurer, plan.areas), plan.spec.territory)


def _claims_read(plan: Plan) -> tuple[object, ...]:
    return plan.claims, plan.spec.claims, plan.spec.as_of if plan.spec.claims and plan.spec.claims.date else None


def _claims(
    insurer: Insurer, rating: Rating, inputs: list[Inputs], book: Book, plans: list[Plan]
) -> tuple[Floats, bool]:
    """Return each row's claims over all the perils, and whether some severity had to be estimated for that."""
    if len(plans) == 1:
        return book.y, False

    def response(plan: Plan) -> Floats:
        has_same_claims = _claims_read(plan) == _claims_read(plans[0])
        return read_book(book.table if has_same_claims else load_table(insurer, plan), plan.spec).y

    total, estimated = np.zeros(len(book.y)), False
    for first, *severity in rating.perils:
        claims, counts = response(plans[first]), fold(plans[first].spec.response)
        for index in severity:
            own = plans[index]
            if own.portfolio == plans[0].portfolio and fold(own.spec.exposure or "") == counts:
                claims = response(own)
            else:
                claims, estimated = claims * rating.parts[index].unaware_prices(inputs[index]), True
        total += claims
    return total, estimated


def price_book(insurer: Insurer, model: str, rating: Rating | None = None) -> PricedBook:
    """A model that is not ready yet brings its own rating."""
    rating = rating or store.load_rating(insurer, model)
    with insurer.database.read() as connection:
        plan = store.plan_of(connection, model)
        plans = [store.plan_of(connection, part.model) for part in rating.parts]
        evidence = [store.load_evidence(insurer, connection, part.model) for part in rating.parts]
    table = load_table(insurer, plan)
    book, inputs = read_book(table, plan.spec), rating.read(table)
    claims, are_estimated = _claims(insurer, rating, inputs, book, plans)
    return PricedBook(plan, book, rating, inputs, evidence, claims, are_estimated)
