"""The insurer's own price, which a file or a quote brings beside the rating factors."""

from typing import Any

import numpy as np

from insurer_service.transforms.factors import BadValueError
from shared.errors import InputError, quoted
from shared.records import Floats, Record
from shared.tables.numbers import complete_numbers, read_number, try_numbers
from shared.tables.table import DecimalMark, Table


class BasePrice(Record):
    name: str
    decimal: DecimalMark

    @classmethod
    def of(cls, table: Table, name: str) -> "BasePrice":
        return cls(name=name, decimal=try_numbers(table, name).decimal)

    def from_table(self, table: Table) -> Floats:
        values = complete_numbers(table, self.name)
        if (unusable := values <= 0).any():
            raise InputError(f"The base price {quoted(self.name)} is not above zero in {table.where(unusable)}.")
        return values

    def _number_of(self, value: object) -> float:
        number = read_number(value, self.decimal) if isinstance(value, str) else value
        if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number <= 1e30:
            raise BadValueError(self.name, value, "but the base price must be a number above zero")
        return number

    def from_values(self, values: list[Any]) -> Floats:
        return np.array([self._number_of(value) for value in values], float)
