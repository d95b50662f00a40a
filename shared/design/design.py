"""X̃: standardised numbers, and categorical factors as codes."""

from functools import cached_property
from itertools import accumulate, pairwise
from operator import add
from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from shared import limits
from shared.design.partition import Partition, large_factor
from shared.records import FactorCodes, Flags, Floats, Indices, Record

_BLOCK = 1 << 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Design(Record):
    """One array row per factor. Coefficients run: intercept, numbers, then every level of each factor."""

    numbers: Floats
    codes: FactorCodes
    sizes: list[int]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.numbers.ndim != 2 or self.codes.shape != (len(self.sizes), self.numbers.shape[1]):
            raise ValueError("numbers and codes disagree in shape")
        # Merged levels and empty cells each add one.
        if not all(1 <= size <= limits.LEVELS_PER_FACTOR + 2 for size in self.sizes):
            raise ValueError("a factor has too few or too many levels")
        return self

    @property
    def rows(self) -> int:
        return int(self.numbers.shape[1])

    @property
    def width(self) -> int:
        return 1 + len(self.numbers) + sum(self.sizes)

    @property
    def number_columns(self) -> Indices:
        return np.arange(1, 1 + len(self.numbers))

    @property
    def level_columns(self) -> list[Indices]:
        starts = accumulate(self.sizes, initial=1 + len(self.numbers))
        return [np.arange(start, end) for start, end in pairwise(starts)]

    @property
    def large_factor(self) -> int | None:
        return large_factor(self.sizes, self.width)

    @property
    def partition(self) -> Partition:
        return Partition.of(self.sizes, self.width)

    def is_sound(self) -> bool:
        """Whether the values are in range, which a receiver checks once."""
        in_range = (self.codes >= 0).all() and (self.codes < np.array(self.sizes)[:, None]).all()
        return bool(in_range and (np.abs(self.numbers) < 1e6).all())

    def take(self, rows: Indices | Flags | slice) -> "Design":
        if isinstance(rows, slice):
            return Design(numbers=self.numbers[:, rows], codes=self.codes[:, rows], sizes=self.sizes)
        if rows.dtype == np.bool_:
            return self if rows.all() else self.take(np.flatnonzero(rows))
        return Design(numbers=self.numbers.take(rows, 1), codes=self.codes.take(rows, 1), sizes=self.sizes)

    def scores(self, coefficients: Floats) -> Floats:
        """(m, width) to (m, rows). The terms are added in one order, so a row's score ignores its batch."""
        if self.rows == 1:
            return self._score_alone(coefficients)
        total = np.repeat(coefficients[:, :1], self.rows, axis=1)
        start = 1
        for values in self.numbers:
            total += coefficients[:, start, None] * values
            start += 1
        for codes, size in zip(self.codes, self.sizes, strict=True):
            total += coefficients[:, start : start + size].take(codes, axis=1)
            start += size
        return total

    @cached_property
    def _entries(self) -> tuple[Indices, Floats]:
        """Of a design with one row: the columns that count, and their values."""
        values = [1.0, *self.numbers[:, 0].tolist()]
        starts = accumulate(self.sizes, initial=len(values))
        columns = [*range(len(values)), *map(add, starts, self.codes[:, 0].tolist())]
        return np.array(columns), np.array(values + [1.0] * len(self.sizes))

    def _score_alone(self, coefficients: Floats) -> Floats:
        """The same sum in the same order, in three array calls however many factors a quote has."""
        columns, values = self._entries
        return np.add.accumulate(coefficients.take(columns, axis=1) * values, axis=1)[:, -1:]

    def column_totals(self, values: Floats) -> Floats:
        """Xᵀ · values."""
        levels = [np.bincount(codes, values, size) for codes, size in zip(self.codes, self.sizes, strict=True)]
        return np.concatenate([[values.sum()], self.numbers @ values, *levels])


def side_by_side(designs: list[Design]) -> Design:
    numbers, codes = np.vstack([d.numbers for d in designs]), np.vstack([d.codes for d in designs])
    return Design(numbers=numbers, codes=codes, sizes=[size for design in designs for size in design.sizes])


def _leaders(keys: Indices) -> Indices:
    """Each row's first row with the same key. Rows claim slots of a hash table, and those that lose try another."""
    waiting: Indices = np.arange(len(keys), dtype=np.int32)
    leaders, attempt = waiting.copy(), 0
    while len(waiting):
        attempt, bits = attempt + 1, len(waiting).bit_length() + (len(waiting) < _BLOCK * 32)
        table, blocks = np.full(1 << bits, len(keys), np.int32), np.array_split(waiting, 1 + len(waiting) // _BLOCK)
        lost = []
        # Blocks come in order, so the lowest row of a slot is final once its block has had its turn.
        for rows in blocks:
            own = keys.take(rows)
            hashed = (own.astype(np.uint64) + np.uint64(attempt)) * _GOLDEN
            slots = ((hashed ^ (hashed >> np.uint64(29))) * _GOLDEN >> np.uint64(64 - bits)).view(np.int64)
            np.minimum.at(table, slots, rows)
            leaders[rows] = found = table.take(slots)
            lost.append(rows[keys.take(found) != own])
        waiting = np.concatenate(lost)
    return leaders


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The first row of each distinct key, and each row's position among those, in order of appearance."""
    leaders = _leaders(keys)
    first = np.flatnonzero(leaders == np.arange(len(keys), dtype=leaders.dtype))
    if len(first) == len(keys):
        return first, first
    positions = np.empty(len(keys), np.intp)
    positions[first] = np.arange(len(first))
    for start in range(0, len(keys), _BLOCK):
        positions[start : start + _BLOCK] = positions.take(leaders[start : start + _BLOCK])
    return first, positions


def largest(values: Floats, count: int) -> Floats:
    return pl.Series(values).top_k(count).to_numpy()


def _code_keys(design: Design) -> list[Indices]:
    """The codes, as the digits of as few whole numbers as will hold them."""
    keys: list[Indices] = []
    room = 0
    for codes, size in zip(design.codes, design.sizes, strict=True):
        if room < size:
            keys.append(np.zeros(design.rows, np.int64))
            room = 1 << 62
        keys[-1] *= size
        keys[-1] += codes
        room //= size
    return keys


def mixed(columns: list[Indices]) -> Indices:
    """A 64-bit hash of each row of these columns, which are 64 bits wide."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key ^= column.view(np.uint64)
        key *= _GOLDEN
        key ^= key >> np.uint64(29)
    return key


def row_keys(design: Design) -> list[Indices]:
    """Two rows are the same where all these columns are."""
    return [*_code_keys(design), *np.ascontiguousarray(design.numbers).view(np.int64)]


def distinct_rows(design: Design, apart: Floats | None = None) -> tuple[Design, Indices]:
    """The distinct rows, and each row's position among them. Rows that differ in `apart` are not merged."""
    columns = row_keys(design) + ([] if apart is None else [np.ascontiguousarray(apart).view(np.int64)])
    if len(columns) <= 1:
        first, position = distinct(columns[0] if columns else np.zeros(design.rows, np.int64))
        return design.take(first), position
    first, position = distinct(mixed(columns))
    if all(np.array_equal(column.take(first).take(position), column) for column in columns):
        return design.take(first), position
    # Two different rows hashed alike. Merging is only a shortcut, so go without.
    return design, np.arange(design.rows)


def spread_evenly(weights: Floats, count: int) -> Indices:
    """`count` rows at equal steps of the cumulative weight. A heavy row may come more than once."""
    cumulative = np.cumsum(weights)
    return np.asarray(cumulative.searchsorted((np.arange(count) + 0.5) * (cumulative[-1] / count)))
