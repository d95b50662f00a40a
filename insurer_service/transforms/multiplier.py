"""A base price or an offset: a positive number that a file or a quote brings beside the rating factors."""

from typing import Any, Literal

import numpy as np

from insurer_service.transforms.factors import BadValueError
from shared.records import Floats, Record
from shared.tables.numbers import positive_numbers, read_number, try_numbers
from shared.tables.single_precision import as_meant
from shared.tables.table import DecimalMark, Table

Role = Literal["base price", "offset"]


class Multiplier(Record):
    name: str
    decimal: DecimalMark
    role: Role = "base price"

    @classmethod
    def of(cls, table: Table, name: str, role: Role) -> "Multiplier":
        return cls(name=name, decimal=try_numbers(table, name).decimal, role=role)

    def from_table(self, table: Table) -> Floats:
        return positive_numbers(table, self.name, self.role)

    def number_of(self, value: object) -> float:
        number = read_number(value, self.decimal) if isinstance(value, str) else value
        if isinstance(number, bool) or not isinstance(number, int | float) or not 0 < number <= 1e30:
            raise BadValueError(self.name, value, f"but the {self.role} must be a number above zero")
        return as_meant(number)

    def from_values(self, values: list[Any]) -> Floats:
        return np.array([self.number_of(value) for value in values], float)
