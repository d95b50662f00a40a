"""The prices of a table's policies, as the rows of prices.csv."""

import numpy as np
import polars as pl

from insurer_service.pricing.rating import Rating
from shared.errors import InputError
from shared.records import Floats
from shared.tables.table import Table


def checked_fair_prices(rating: Rating, best_estimates: Floats, unaware: Floats, table: Table) -> Floats:
    """Average the best estimates, and refuse the table if some row's price has overflowed or vanished."""
    with np.errstate(invalid="ignore"):
        fair = rating.mixing.fair(best_estimates)
    unusable = rating.unusable(fair) | rating.unusable(unaware)
    if unusable.any():
        raise InputError(
            f"The factors in {table.where(unusable)} lie too far outside the fitted ones to be priced. "
            "Check the numbers in those rows."
        )
    return fair


def ids_of(table: Table, column: str | None) -> pl.Series:
    """Return the ids as the file has them, so that the prices join back to it, or else the row numbers."""
    ids = table.cells(column) if column else pl.int_range(1, table.rows + 1, eager=True)
    return ids.alias("id")


def price_list(rating: Rating, table: Table, id_column: str | None) -> pl.DataFrame:
    inputs = rating.read(table)
    best_estimates = rating.best_estimates(inputs)
    unaware = rating.unaware(inputs)
    fair = checked_fair_prices(rating, best_estimates, unaware, table)

    columns = {"id": ids_of(table, id_column), "fair_price": fair}
    if not rating.is_alternative:
        columns["unaware_price"] = unaware
    if rating.adjusts_base_price:
        columns["adjustment"] = fair / unaware
    if not rating.is_alternative:
        for level, prices in zip(rating.levels, best_estimates, strict=True):
            columns[f"best_estimate_{level}"] = prices
    if (parity := rating.parity_prices(inputs)) is not None:
        columns["parity_price"] = parity
    return pl.DataFrame(columns)
