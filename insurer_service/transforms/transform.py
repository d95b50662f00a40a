"""A fitted T."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from insurer_service.transforms.factors import EMPTY_LABEL, BandFactor, Factor, LevelFactor, NumberFactor
from shared.modelling.design import Design
from shared.modelling.heads import Network
from shared.records import Record
from shared.tables.table import Table

# Each factor's values by name: codes for levels, and floats, NaN where empty, for numbers.
Values = Mapping[str, np.ndarray]
HIDDEN = "(network)"


@dataclass(frozen=True)
class Term:
    """One number or one coded factor of a design, and its coefficients."""

    factor: Factor | None
    name: str
    columns: range
    # None for a number.
    labels: list[str] | None
    reference_code: int = 0


def _coded_term(factor: Factor, start: int) -> Term:
    if isinstance(factor, NumberFactor):
        labels, reference = ["(filled)", EMPTY_LABEL], 0
    elif isinstance(factor, BandFactor):
        labels, reference = factor.labels, int(factor.bands(np.array([factor.reference]))[0])
    else:
        labels, reference = factor.labels, factor.code_of(factor.reference)
    return Term(factor, factor.name, range(start, start + len(labels)), labels, reference)


class Transform(Record):
    factors: list[Annotated[Factor, Field(discriminator="kind")]]
    # Reads the encoded factors, and gives hidden units that join the numbers.
    network: Network | None = None
    send_factors: bool = True

    @cached_property
    def numeric(self) -> list[NumberFactor]:
        return [factor for factor in self.factors if isinstance(factor, NumberFactor)]

    @cached_property
    def coded(self) -> list[Factor]:
        return [factor for factor in self.factors if not isinstance(factor, NumberFactor) or factor.flags_empty]

    @cached_property
    def _sizes(self) -> list[int]:
        return [2 if isinstance(factor, NumberFactor) else len(factor.labels) for factor in self.coded]

    @cached_property
    def terms(self) -> list[Term]:
        """In the design's order: numbers, hidden units, coded factors."""
        numbers: list[NumberFactor | None] = [*self.numeric] if self.send_factors else []
        numbers += [None] * (len(self.network.layers[-1]) if self.network else 0)
        terms = [Term(f, f.name if f else HIDDEN, range(at, at + 1), None) for at, f in enumerate(numbers, 1)]
        for factor in self.coded if self.send_factors else []:
            terms.append(_coded_term(factor, terms[-1].columns.stop if terms else 1))
        return terms

    def read(self, table: Table) -> Values:
        return {factor.name: factor.from_table(table) for factor in self.factors}

    def encode(self, values: Values, rows: int) -> Design:
        numbers, codes = np.empty((len(self.numeric), rows)), np.empty((len(self.coded), rows), np.int16)
        for index, number in enumerate(self.numeric):
            numbers[index] = number.standardised(values[number.name])
        for index, factor in enumerate(self.coded):
            column = values[factor.name]
            if isinstance(factor, LevelFactor):
                codes[index] = column
            else:
                codes[index] = factor.bands(column) if isinstance(factor, BandFactor) else np.isnan(column)
        return Design(numbers=numbers, codes=codes, sizes=self._sizes)

    def design(self, values: Values, rows: int) -> Design:
        encoded = self.encode(values, rows)
        if self.network is None:
            return encoded
        hidden = self.network.scores(encoded)
        if not self.send_factors:
            return Design(numbers=hidden, codes=encoded.codes[:0], sizes=[])
        return Design(numbers=np.vstack([encoded.numbers, hidden]), codes=encoded.codes, sizes=encoded.sizes)

    def name_columns(self, columns: list[int]) -> list[str]:
        names = []
        for term in self.terms:
            hit = [index for index, column in enumerate(term.columns) if column in columns]
            if term.labels is None or len(hit) == len(term.columns):
                names += [term.name] if hit else []
            else:
                names += [f"{term.name} = {term.labels[index]}" for index in hit]
        return list(dict.fromkeys(names))
