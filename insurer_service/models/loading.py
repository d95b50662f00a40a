"""A stored model, applied to its stored portfolio."""

import numpy as np

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.portfolios.book import Book, read_book
from insurer_service.pricing.priced import PricedBook, PricedRows
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Evidence, Plan
from shared.records import Floats
from shared.tables.text import fold


def _claims(rows: PricedRows, book: Book, plans: list[Plan]) -> tuple[Floats, bool]:
    if len(plans) == 1:
        return book.y, False
    total, estimated = np.zeros(len(book.y)), False
    for first, *severity in rows.rating.perils:
        claims = read_book(book.table, plans[first].spec).y
        for index in severity:
            own = plans[index]
            if own.portfolio == plans[0].portfolio and fold(own.spec.exposure or "") == fold(
                plans[first].spec.response
            ):
                claims = read_book(book.table, own.spec).y
            else:
                claims, estimated = (claims * rows.rating.parts[index].unaware_prices(rows.inputs[index]), True)
        total += claims
    return total, estimated


def price_book(
    insurer: Insurer, model: str, rating: Rating | None = None, evidence: list[Evidence] | None = None
) -> PricedBook:
    """A model that is not ready yet brings its own rating, and perhaps its evidence."""
    rating = rating or store.load_rating(insurer, model)
    with insurer.database.read() as connection:
        plan = store.plan_of(connection, model)
        plans = [store.plan_of(connection, part.model) for part in rating.parts]
        evidence = evidence or [store.load_evidence(insurer, connection, part.model) for part in rating.parts]
    table = portfolios.load(insurer, plan.portfolio)
    book, rows = read_book(table, plan.spec), PricedRows(rating, table, rating.read(table))
    return PricedBook(plan, book, rows, evidence, *_claims(rows, book, plans))
