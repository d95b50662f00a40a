"""Dates as day numbers. Day-first or month-first is taken from the cells or the spec, never guessed."""

import math
import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Literal

import numpy as np
import polars as pl

from shared.errors import InputError, quoted
from shared.records import Floats
from shared.tables.table import Table
from shared.tables.text import MISSING_MARKS

DateOrder = Literal["day-first", "month-first"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d)")
# SAS writes a colon before the time, as in 31DEC2024:00:00:00.
_TIME = re.compile(r"(?:[T ]+|(?<=\d{4}):)\d{1,2}:\d\d.*$")
_OPEN_WORDS = ("open", "none", "nat", "inf", "infinity", "active", "current", "in force", "ongoing")
# A spreadsheet's serial numbers for the last day of 2999 and of 9999, and the first of 3000 and of 9999.
_FAR_SERIALS = ("401768", "401769", "2958101", "2958465")
_YEAR_FIRST = ("%Y/%m/%d", "%Y%m%d")
_NAMED_MONTH = ("%d/%b/%Y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y", "%d/%b/%y", "%d%b%Y")
_FORMATS: dict[DateOrder, tuple[str, ...]] = {
    "day-first": (*_YEAR_FIRST, "%d/%m/%Y", "%d/%m/%y", *_NAMED_MONTH),
    "month-first": (*_YEAR_FIRST, "%m/%d/%Y", "%m/%d/%y", *_NAMED_MONTH),
}


def read_date(text: str, order: DateOrder) -> date | None:
    """Return the date of one cell, or None if it holds none in this order."""
    if _ISO.match(text):
        with suppress(ValueError):
            return date.fromisoformat(text[:10])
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


def means_no_end(text: str) -> bool:
    """Whether a cell that is no date stands for "still open", as NULL, 0000-00-00 and 99999999 do."""
    if text.lower() in MISSING_MARKS or text.lower() in _OPEN_WORDS:
        return True
    digits = re.sub(r"[-./, ]", "", _TIME.sub("", re.sub(r"^(\d+)\.0$", r"\1", text)))
    return digits in _FAR_SERIALS or re.fullmatch(r"0+|9{4,}", digits) is not None


def _dates_of(texts: list[str], order: DateOrder | None, section: str) -> list[date | None]:
    orders = list(_FORMATS) if order is None else [order]
    candidates = [[read_date(text, each) for text in texts] for each in orders]
    candidates.sort(key=lambda dates: dates.count(None))
    best, other = candidates[0], candidates[-1]
    if best != other and None not in other:
        example = next(text for text, a, b in zip(texts, best, other, strict=True) if a != b)
        raise InputError(
            f"The date {quoted(example)} could be day-first or month-first. "
            f'Set {section}.order to "day-first" or "month-first".'
        )
    return best


def read_days(
    table: Table,
    names: list[str],
    order: DateOrder | None,
    section: str = "exposure_dates",
    open_ended: str | None = None,
) -> list[Floats]:
    """The columns are read together, since a day above 12 in one settles the order for all.

    In the column `open_ended`, a cell that is empty or means "no end" is infinite.
    """
    columns = [table.spellings(name) for name in names]
    texts = pl.concat([column.texts.drop_nulls().unique() for column in columns]).unique().sort().to_list()
    endless = {text: math.inf for text in texts if means_no_end(text)}
    texts = [text for text in texts if text not in endless]
    dates = _dates_of(texts, order, section)
    days = {text: float(found.toordinal()) for text, found in zip(texts, dates, strict=True) if found}
    read = []
    for name, column in zip(names, columns, strict=True):
        known = days | endless if name == open_ended else days
        values = column.texts.replace_strict(known, default=None, return_dtype=pl.Float64).to_numpy()
        if name == open_ended:
            values = np.where(column.texts.is_null().to_numpy(), math.inf, values)
        values = column.by_row(values)
        if (unreadable := np.isnan(values)).any():
            raise InputError(f"Column {quoted(name)} has no readable date in {table.where(unreadable)}.")
        read.append(values)
    return read
