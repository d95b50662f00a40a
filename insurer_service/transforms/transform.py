"""A fitted T."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from insurer_service.transforms.factors import EMPTY_LABEL, BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.interactions import Interaction
from shared.design.design import Design
from shared.heads.heads import Network
from shared.records import Record, code_type
from shared.tables.table import Table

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
    interaction: Interaction | None = None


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
    interactions: list[Interaction] = []
    # The factors that are priced at their reference.
    controls: list[str] = []

    @cached_property
    def quoted(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.name not in self.controls]

    @cached_property
    def control_values(self) -> dict[str, np.ndarray]:
        """For one policy."""
        return {f.name: f.from_values([f.reference]) for f in self.factors if f.name in self.controls}

    def sides(self, interaction: Interaction) -> list[Factor]:
        return [factor for name in interaction.names for factor in self.factors if factor.name == name]

    @cached_property
    def numeric(self) -> list[NumberFactor]:
        return [factor for factor in self.factors if isinstance(factor, NumberFactor)]

    @cached_property
    def coded(self) -> list[Factor]:
        return [factor for factor in self.factors if not isinstance(factor, NumberFactor) or factor.flags_empty]

    @cached_property
    def sizes(self) -> list[int]:
        sizes = [2 if isinstance(factor, NumberFactor) else len(factor.labels) for factor in self.coded]
        return sizes + [each.size for each in self.interactions if each.is_coded]

    @cached_property
    def terms(self) -> list[Term]:
        """In the design's order: numbers, their interactions, hidden units, coded factors, their interactions."""
        numbers = [Term(factor, factor.name, range(0), None) for factor in self.numeric if self.send_factors]
        for each in self.interactions:
            numbers += [Term(None, each.name, range(0), None, interaction=each)] * (0 if each.is_coded else each.width)
        numbers += [Term(None, HIDDEN, range(0), None)] * (len(self.network.layers[-1]) if self.network else 0)
        terms = [replace(term, columns=range(at, at + 1)) for at, term in enumerate(numbers, 1)]
        for factor in self.coded if self.send_factors else []:
            terms.append(_coded_term(factor, terms[-1].columns.stop if terms else 1))
        for each in (each for each in self.interactions if each.is_coded):
            columns = range(terms[-1].columns.stop, terms[-1].columns.stop + each.size)
            terms.append(Term(None, each.name, columns, self._pair_labels(each), interaction=each))
        return terms

    @property
    def width(self) -> int:
        return self.terms[-1].columns.stop if self.terms else 1

    def main_term(self, name: str) -> Term:
        return next(term for term in self.terms if term.factor and term.name == name)

    def columns_of(self, interaction: Interaction) -> list[int]:
        return [column for term in self.terms if term.interaction is interaction for column in term.columns]

    def _pair_labels(self, interaction: Interaction) -> list[str]:
        first, second = (side.labels for side in self.sides(interaction) if not isinstance(side, NumberFactor))
        pairs = [f"{one} and {other}" for one in first for other in second]
        labels: dict[int, str] = {}
        for code, pair in zip(interaction.codes, pairs, strict=True):
            labels[code] = "(other pairs)" if code in labels else pair
        return [labels[code] for code in range(interaction.size)]

    def read(self, table: Table) -> dict[str, np.ndarray]:
        """Return each factor's column by name: codes for levels, and floats for numbers, with NaN where empty."""
        return {factor.name: factor.from_table(table) for factor in self.factors}

    def encode(self, values: dict[str, np.ndarray], rows: int) -> Design:
        numbers = np.empty((len(self.numeric), rows))
        codes = np.empty((len(self.coded), rows), code_type(self.sizes))
        for index, number in enumerate(self.numeric):
            numbers[index] = number.standardised(values[number.name])
        for index, factor in enumerate(self.coded):
            column = values[factor.name]
            if isinstance(factor, LevelFactor):
                codes[index] = column
            else:
                codes[index] = factor.bands(column) if isinstance(factor, BandFactor) else np.isnan(column)
        for each in self.interactions:
            products = each.encode(self.sides(each), [values[name] for name in each.names])
            if each.is_coded:
                codes = np.vstack([codes, products.astype(np.int16)])
            else:
                numbers = np.vstack([numbers, products])
        return Design(numbers=numbers, codes=codes, sizes=self.sizes)

    def design(self, values: dict[str, np.ndarray], rows: int) -> Design:
        encoded = self.encode(values, rows)
        if self.network is None:
            return encoded
        hidden = self.network.scores(encoded)
        if not self.send_factors:
            return Design(numbers=hidden, codes=encoded.codes[:0], sizes=[])
        return Design(numbers=np.vstack([encoded.numbers, hidden]), codes=encoded.codes, sizes=encoded.sizes)

    def name_columns(self, columns: list[int]) -> list[str]:
        names, wanted = [], set(columns)
        for term in self.terms:
            hit = [index for index, column in enumerate(term.columns) if column in wanted]
            if term.labels is None or len(hit) == len(term.columns):
                names += [term.name] if hit else []
            else:
                names += [f"{term.name} = {term.labels[index]}" for index in hit]
        return list(dict.fromkeys(names))
