"""Prices the rows of a table that a model can price, and says which rows a quote would refuse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.pricing.rating import Inputs, Part, Rating
from insurer_service.transforms.factors import UNKNOWN, Factor, LevelFactor
from insurer_service.transforms.multiplier import Multiplier
from shared.errors import quoted
from shared.records import Flags, Floats
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.table import Table


@dataclass(frozen=True)
class Column:
    """A refused cell has the reference's value, so that the other rows can still be priced."""

    values: np.ndarray
    refused: Flags


def read_leniently(column: Factor | Multiplier, table: Table) -> Column:
    if isinstance(column, LevelFactor):
        codes, _ = column.read_column(table)
        unseen = codes == UNKNOWN
        return Column(np.where(unseen, column.from_values([column.reference]), codes), unseen)
    if isinstance(column, Multiplier):
        numbers = require_readable(table, column.name, try_numbers(table, column.name)).values
        unusable = ~(numbers > 0)
        return Column(np.where(unusable, 1, numbers), unusable)
    numbers = column.read_column(table)
    empty = np.isnan(numbers) & (not column.accepts_empty)
    return Column(np.where(empty, column.reference, numbers), empty)


@dataclass(frozen=True)
class PartlyPriced:
    """Every array has all the table's rows. A price means something only where `is_priced` is true."""

    rating: Rating
    table: Table
    # Whether each row keeps its own controls, as any comparison with its claims needs. Where the model has not seen
    # a row's control, or the table lacks the column, the control is at its reference.
    at_own_controls: bool = False

    def _read(self, part: Part) -> dict[str, Column]:
        columns = list(part.columns)
        if self.at_own_controls:
            controls = [factor for factor in part.transform.factors if factor.name in part.transform.controls]
            columns += [factor for factor in controls if self.table.has(factor.name)]
        return {column.name: read_leniently(column, self.table) for column in columns}

    @cached_property
    def _columns(self) -> list[dict[str, Column]]:
        return [self._read(part) for part in self.rating.parts]

    @cached_property
    def _inputs(self) -> list[Inputs]:
        return [
            part.inputs({name: column.values for name, column in columns.items()}, self.table.rows)
            for part, columns in zip(self.rating.parts, self._columns, strict=True)
        ]

    @cached_property
    def refused(self) -> dict[str, Flags]:
        """For each column that was read, the rows whose value some part does not know."""
        found: dict[str, Flags] = {}
        for columns in self._columns:
            for name, column in columns.items():
                found[name] = found.get(name, False) | column.refused
        return found

    @cached_property
    def fair(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.rating.mixing.fair(self.rating.best_estimates(self._inputs))

    @cached_property
    def expected_by_part(self) -> list[Floats]:
        with np.errstate(all="ignore"):
            return [part.expected_claims(inputs) for part, inputs in zip(self.rating.parts, self._inputs, strict=True)]

    @cached_property
    def expected_claims(self) -> Floats:
        """Per unit of exposure. This is the unaware price, which is the model's best prediction of the claims."""
        with np.errstate(all="ignore"):
            return self.rating.combine(self.expected_by_part)

    @cached_property
    def is_priced(self) -> Flags:
        is_priced = ~self.rating.unusable(self.fair)
        for name in self.rating.fields:
            is_priced &= ~self.refused[name]
        return is_priced

    def why_none_is_priced(self) -> str:
        """Return a sentence about the field that a quote would refuse most often, or "" if none is refused."""
        counts = {name: int(self.refused[name].sum()) for name in self.rating.fields}
        if not any(counts.values()):
            return ""
        worst = max(counts, key=counts.__getitem__)
        return f"In {counts[worst]:,} of {self.table.rows:,} rows, {quoted(worst)} is empty or unknown to the model."
