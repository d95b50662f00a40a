"""A file's columns as the reader understands them."""

from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import get_args

import numpy as np
import polars as pl

from shared import limits
from shared.errors import InputError, listing
from shared.records import Floats, Indices
from shared.tables.answers import try_answers
from shared.tables.dates import DateOrder, means_no_end, read_date, read_days
from shared.tables.labels import read_levels, twin_codes
from shared.tables.numbers import Numbers, try_numbers
from shared.tables.table import Table

_PROBED_CELLS = 50


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    kind: str
    empty: int
    distinct: int
    detail: str
    # Equal values share a code, and empty cells have 0.
    codes: Indices
    # For numbers and for yes or no, with NaN where empty.
    values: Floats = field(default_factory=lambda: np.empty(0))
    labels: list[str] = field(default_factory=list)
    has_text: bool = False
    # For dates: day numbers, infinite where empty or open, and whether no cell settles day-first or month-first.
    days: Floats = field(default_factory=lambda: np.empty(0))
    needs_order: bool = False

    @cached_property
    def _known(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @property
    def least(self) -> float:
        return float(self._known.min(initial=np.inf))

    @property
    def most(self) -> float:
        return float(self._known.max(initial=-np.inf))

    @cached_property
    def median(self) -> float:
        return float(np.median(self._known)) if len(self._known) else np.nan

    @cached_property
    def whole(self) -> bool:
        return bool(len(self._known)) and not (self._known % 1).any()


def _looks_like_dates(cells: pl.Series, numbers: Numbers) -> bool:
    """By its first cells. A number is a date only if it is written as 20240131."""
    texts = [text for text in cells.drop_nulls().head(_PROBED_CELLS) if not means_no_end(text)]
    if numbers.is_numeric and not all(len(text) == 8 and text.startswith(("19", "20", "29", "99")) for text in texts):
        return False
    return bool(texts) and any(all(read_date(text, order) for text in texts) for order in get_args(DateOrder))


def _as_dates(table: Table, name: str) -> Column | None:
    cells = table.cells(name)
    for order in (None, *get_args(DateOrder)):
        try:
            (days,) = read_days(table, [name], order, open_ended=name)
        except InputError:
            continue
        known = days[np.isfinite(days)]
        span = f"{date.fromordinal(int(known.min()))} to {date.fromordinal(int(known.max()))}"
        detail = span + ", if day-first" * (order is not None)
        codes, distinct = np.isfinite(days).astype(int), len(np.unique(known))
        return Column(name, "date", cells.null_count(), distinct, detail, codes, days=days, needs_order=bool(order))
    return None


def _numeric(table: Table, name: str, numbers: Numbers) -> Column:
    is_known, bad = np.isfinite(numbers.values), int(numbers.unreadable.sum())
    seen = np.unique(numbers.values[is_known])
    detail = f"{seen[0]:.10g} to {seen[-1]:.10g}" + (
        f"; not a number in {table.where(numbers.unreadable)}" if bad else ""
    )
    if twins := twin_codes(table, name, numbers.decimal, 5):
        detail += f"; has both {twins[0]} and {twins[1]}"
    codes, empty = (seen.searchsorted(numbers.values) + 1) * is_known, table.rows - int(is_known.sum()) - bad
    return Column(name, "number", empty, len(seen), detail, codes, numbers.values, has_text=bool(bad))


def _describe(table: Table, name: str) -> Column:
    cells, numbers = table.cells(name), try_numbers(table, name)
    if _looks_like_dates(cells, numbers) and (dates := _as_dates(table, name)):
        return dates
    if numbers.is_numeric and not table.is_categorical(name):
        return _numeric(table, name, numbers)
    empty, distinct = cells.null_count(), cells.drop_nulls().n_unique()
    if distinct > min(limits.LEVELS_BEFORE_MERGING, max(table.rows // 2, 20)):
        examples, codes = listing(cells.drop_nulls().head(2)), cells.is_not_null().cast(int).to_numpy()
        return Column(name, "text", empty, distinct, examples, codes)
    levels, answers = read_levels(table, name, limits.LEVELS_BEFORE_MERGING), try_answers(table, name)
    values = answers if answers is not None else numbers.values if numbers.is_numeric else np.empty(0)
    return Column(
        name, "levels", empty, len(levels.labels), listing(levels.labels), levels.codes + 1, values, levels.labels
    )


def describe_columns(table: Table) -> list[Column]:
    columns = []
    for name in dict.fromkeys(table.names):
        try:
            columns.append(_describe(table, name))
        except InputError as error:
            columns.append(Column(name, "unclear", 0, 0, str(error), np.zeros(table.rows, int)))
    return columns
