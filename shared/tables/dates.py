"""Dates as day numbers. Day-first or month-first is taken from the cells or the spec, never guessed."""

import re
from datetime import date, datetime, timedelta
from typing import Literal

import polars as pl

from shared.errors import InputError, quoted
from shared.records import Floats
from shared.tables.table import Table

DateOrder = Literal["day-first", "month-first"]
_TIME = re.compile(r"[T ]+\d{1,2}:\d\d.*$")
_YEAR_FIRST = ("%Y/%m/%d", "%Y%m%d")
_NAMED_MONTH = ("%d/%b/%Y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y", "%d/%b/%y", "%d%b%Y")
_FORMATS: dict[DateOrder, tuple[str, ...]] = {
    "day-first": (*_YEAR_FIRST, "%d/%m/%Y", "%d/%m/%y", *_NAMED_MONTH),
    "month-first": (*_YEAR_FIRST, "%m/%d/%Y", "%m/%d/%y", *_NAMED_MONTH),
}


def _read(text: str, order: DateOrder) -> date | None:
    plain = re.sub(r"[-./, ]+", "/", _TIME.sub("", text))
    if plain.isdigit() and len(plain) != 8:
        # A spreadsheet's serial number, from 1954 to 2119.
        is_serial = plain.isascii() and len(plain) == 5 and 20_000 <= int(plain) <= 80_000
        return date(1899, 12, 30) + timedelta(int(plain)) if is_serial else None
    for pattern in _FORMATS[order]:
        try:
            return datetime.strptime(plain, pattern).date()
        except ValueError:
            continue
    return None


def read_days(table: Table, names: list[str], order: DateOrder | None, section: str = "exposure_dates") -> list[Floats]:
    """The columns are read together, since a day above 12 in one settles the order for all."""
    texts = pl.concat([table.cells(name).drop_nulls().unique() for name in names]).unique().sort().to_list()
    orders = list(_FORMATS) if order is None else [order]
    candidates = [[_read(text, each) for text in texts] for each in orders]
    candidates.sort(key=lambda dates: dates.count(None))
    best, other = candidates[0], candidates[-1]
    if best != other and None not in other:
        example = next(text for text, a, b in zip(texts, best, other, strict=True) if a != b)
        raise InputError(
            f"The date {quoted(example)} could be day-first or month-first. "
            f'Set {section}.order to "day-first" or "month-first".'
        )
    days = {text: found.toordinal() for text, found in zip(texts, best, strict=True) if found}
    columns = []
    for name in names:
        values = table.cells(name).replace_strict(days, default=None, return_dtype=pl.Float64)
        if values.has_nulls():
            raise InputError(
                f"Column {quoted(name)} has no readable date in {table.where(values.is_null().to_numpy())}."
            )
        columns.append(values.to_numpy())
    return columns
