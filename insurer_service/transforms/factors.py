"""How one rating factor is encoded. A file's column and a quote's value go through the same rules."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator

from shared import limits
from shared.errors import InputError, listing, quoted
from shared.records import Flags, Floats, Indices, Record, code_type
from shared.tables.labels import Levels, read_levels
from shared.tables.numbers import read_number, require_readable, try_numbers
from shared.tables.single_precision import all_as_meant, as_meant, edges_as_meant
from shared.tables.table import DecimalMark, Table
from shared.tables.text import MISSING_MARKS, area_key, code_key, level_key

EMPTY_LABEL = "(empty)"
OTHER_LABEL = "(other)"
UNKNOWN = -1
_PLAIN_NUMBERS = frozenset({int, float})
Edges = Annotated[list[float], AfterValidator(edges_as_meant)]


class BadValueError(InputError):
    def __init__(self, name: str, value: object, cause: str) -> None:
        super().__init__(f"{quoted(name)} is {'empty' if value in (None, '') else quoted(value)}, {cause}")


_NEVER_EMPTY = "and the model saw no empty cell there"


class LevelFactor(Record):
    kind: Literal["levels"] = "levels"
    name: str
    labels: list[str]
    # Each level of the portfolio, in its usual spelling. Merged levels share a code.
    codes: dict[str, int]
    empty_code: int | None
    # The value with the most exposure, from which explanations and relativities start.
    reference: str
    # Whether 1.1 and 1.10 are two levels.
    keeps_zeros: bool = False
    # Whether 01234 and 1234 are one level, as in the territory.
    is_territory: bool = False

    @property
    def key(self) -> Callable[[str], str]:
        if self.is_territory:
            return area_key
        return code_key if self.keeps_zeros else level_key

    @cached_property
    def code_type(self) -> type[np.signedinteger[Any]]:
        return code_type([len(self.labels)])

    @cached_property
    def _lookup(self) -> dict[Any, int]:
        lookup: dict[Any, int] = {self.key(level): code for level, code in self.codes.items()} | self.codes
        return lookup if self.empty_code is None else lookup | {None: self.empty_code, "": self.empty_code}

    def code_of(self, value: object) -> int:
        plain = str(value) if type(value) is int else value
        code = self._lookup.get(plain) if type(plain) is str or plain is None else None
        if code is not None:
            return code
        if self.keeps_zeros and isinstance(value, float) and value % 1:
            raise BadValueError(self.name, value, "but its codes differ in trailing zeros, so send it as text")
        if isinstance(value, str | int | float):
            code = self._lookup.get(self.key(str(value)))
        if code is not None:
            return code
        known = listing(map(quoted, self.codes), len(self.codes), most=8)
        raise BadValueError(
            self.name, value, _NEVER_EMPTY if value in (None, "") else f"an unseen level; known are {known}"
        )

    def from_values(self, values: list[Any]) -> Indices:
        kinds = set(map(type, values)) if len(values) > 1 else None
        # Python takes True for 1, so only values of one kind may share a look-up.
        if kinds and len(kinds - {str, type(None)}) <= 1 and not kinds & {list, dict}:
            known = {value: self.code_of(value) for value in set(values)}
            return np.array([known[value] for value in values], self.code_type)
        return np.array([self.code_of(value) for value in values], self.code_type)

    def _knows_a_label(self, table: Table) -> bool:
        return any(self.key(label) in self._lookup for label in table.layout.codes[table.position(self.name)])

    def read_column(self, table: Table) -> tuple[Indices, Levels]:
        """Return each row's code, which is UNKNOWN for an unseen level, and the file's own levels."""
        found = read_levels(table, self.name, limits.LEVELS_BEFORE_MERGING, self.key)
        codes = np.array([self._lookup.get(key, UNKNOWN) for key in [*found.keys, None]], self.code_type)[found.codes]
        # A model that was fitted on the codes still prices a file that has labels on them.
        if (
            (codes == UNKNOWN).any()
            and (unlabelled := table.codes_behind(self.name))
            and not self._knows_a_label(table)
        ):
            return self.read_column(unlabelled)
        return codes, found

    def from_table(self, table: Table) -> Indices:
        codes, found = self.read_column(table)
        if (unseen := codes == UNKNOWN).any():
            example = [*found.labels, EMPTY_LABEL][found.codes[unseen.argmax()]]
            raise InputError(
                f"Column {quoted(self.name)} has unseen levels, such as {quoted(example)}, in {table.where(unseen)}."
            )
        return codes


def range_of(values: Floats) -> tuple[float, float]:
    return float(np.nanmin(values)), float(np.nanmax(values))


class _Numeric(Record):
    name: str
    decimal: DecimalMark
    accepts_empty: bool
    reference: float
    # The lowest and the highest value in the portfolio. Models of formats 1 to 3 lack it.
    seen_range: tuple[float, float] | None = None

    def number_of(self, value: object) -> float:
        # The usual cases come first, since every quote passes here.
        if type(value) is int and abs(value) <= 1e30:
            return value
        if type(value) is float and abs(value) <= 1e30:
            return as_meant(value)
        if value is None or (isinstance(value, str) and value.strip().lower() in ("", *MISSING_MARKS)):
            if self.accepts_empty:
                return math.nan
            raise BadValueError(self.name, None, _NEVER_EMPTY)
        number = read_number(value, self.decimal) if isinstance(value, str) else value
        if isinstance(number, bool) or not isinstance(number, int | float) or not abs(number) <= 1e30:
            raise BadValueError(self.name, value, "which is not a number")
        return as_meant(number)

    def from_values(self, values: list[Any]) -> Floats:
        if len(values) > 1 and set(map(type, values)) <= _PLAIN_NUMBERS:
            numbers = np.array(values, float)
            if np.abs(numbers).max() <= 1e30:
                return all_as_meant(numbers)
        return np.array([self.number_of(value) for value in values], float)

    def read_column(self, table: Table) -> Floats:
        """Return each row's number, which is NaN for an empty cell."""
        return require_readable(table, self.name, try_numbers(table, self.name)).values

    def from_table(self, table: Table) -> Floats:
        values = self.read_column(table)
        empty: Flags = np.isnan(values)
        if not self.accepts_empty and empty.any():
            raise InputError(f"Column {quoted(self.name)} is empty in {table.where(empty)}, {_NEVER_EMPTY}.")
        return values


class BandFactor(_Numeric):
    """Each edge starts a band."""

    kind: Literal["bands"] = "bands"
    edges: Edges
    empty_code: int

    @property
    def labels(self) -> list[str]:
        edges = [f"{edge:.12g}" for edge in self.edges]
        inner = [f"{low} to <{high}" for low, high in pairwise(edges)]
        bands = [f"<{edges[0]}", *inner, f"≥{edges[-1]}"] if edges else ["any"]
        return [*bands, EMPTY_LABEL] if self.empty_code == len(bands) else bands

    @cached_property
    def _edges(self) -> Floats:
        return np.array(self.edges)

    def bands(self, values: Floats) -> Indices:
        codes = self._edges.searchsorted(values, side="right").astype(np.int16)
        return np.where(np.isnan(values), np.int16(self.empty_code), codes) if self.accepts_empty else codes


class NumberFactor(_Numeric):
    """Standardised around `reference`, its mean, which also stands in for an empty cell."""

    kind: Literal["number"] = "number"
    scale: float
    # Whether empty cells are common enough to get a coefficient of their own.
    flags_empty: bool

    def standardised(self, values: Floats) -> Floats:
        standard = (values - self.reference) / self.scale
        return np.nan_to_num(standard) if self.accepts_empty else standard


Factor = LevelFactor | BandFactor | NumberFactor
