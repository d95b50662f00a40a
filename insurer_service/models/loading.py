"""A stored model, applied to its stored portfolio."""

import numpy as np

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.portfolios.book import Book, read_book
from insurer_service.portfolios.claims import join_claims
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs, Rating
from insurer_service.pricing.records import Plan
from insurer_service.spec import ModelSpec
from insurer_service.territories.areas import Areas, read_areas
from shared.records import Floats
from shared.tables.table import Table
from shared.tables.text import fold


def yearly_price_column(spec: ModelSpec) -> str:
    """The base price of an alternative that changes the premium charged today."""
    return f"{spec.current_premium}_per_year"


def _with_yearly_price(table: Table, spec: ModelSpec) -> Table:
    book = read_book(table, spec)
    if (charged := book.current_premium()) is None:
        return table
    mean = np.average(charged, weights=book.v)
    return table.with_numbers({yearly_price_column(spec): np.where(charged > 0, charged, mean)}, [])


def load_table(insurer: Insurer, plan: Plan) -> Table:
    """The plan's policies, with their claims joined."""
    table = portfolios.load(insurer, plan.portfolio)
    if plan.claims:
        table = join_claims(table, portfolios.load(insurer, plan.claims), plan.spec)
    return _with_yearly_price(table, plan.spec) if plan.alternative else table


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
