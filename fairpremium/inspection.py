"""A file's columns as the reader understands them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from shared import limits
from shared.errors import InputError, listing
from shared.records import Floats, Indices
from shared.tables.answers import try_answers
from shared.tables.dates import read_days
from shared.tables.labels import read_levels, twin_codes
from shared.tables.numbers import Numbers, try_numbers
from shared.tables.table import Table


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
    def whole(self) -> bool:
        return bool(len(self._known)) and not (self._known % 1).any()


def _is_dates(table: Table, name: str) -> bool:
    try:
        read_days(Table(table.layout, table.frame.head(50)), [name], None)
    except InputError as error:
        return "day-first" in str(error)
    return True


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
    cells = table.cells(name)
    if (numbers := try_numbers(table, name)).is_numeric:
        return _numeric(table, name, numbers)
    empty, distinct = cells.null_count(), cells.drop_nulls().n_unique()
    is_dates = distinct and _is_dates(table, name)
    if is_dates or distinct > min(limits.LEVELS_PER_FACTOR - 1, max(table.rows // 2, 20)):
        examples, codes = listing(cells.drop_nulls().head(2)), cells.is_not_null().cast(int).to_numpy()
        return Column(name, "date" if is_dates else "text", empty, distinct, examples, codes)
    levels, answers = read_levels(table, name, limits.LEVELS_PER_FACTOR), try_answers(table, name)
    values = np.empty(0) if answers is None else answers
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
