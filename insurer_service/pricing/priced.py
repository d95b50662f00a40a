"""A model applied to its own portfolio."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import Inputs, Rating
from insurer_service.pricing.records import Evidence, Plan
from shared.errors import InputError
from shared.records import Floats
from shared.tables.table import Table


@dataclass(frozen=True)
class PricedRows:
    rating: Rating
    table: Table
    inputs: list[Inputs]

    @classmethod
    def of(cls, rating: Rating, table: Table, *, as_fitted: bool = False) -> "PricedRows":
        """`as_fitted` keeps each policy's own controls, where a quote has their reference levels."""
        return cls(rating, table, rating.read(table, as_fitted=as_fitted))

    @cached_property
    def best_estimates(self) -> Floats:
        return self.rating.best_estimates(self.inputs)

    @cached_property
    def fair(self) -> Floats:
        with np.errstate(invalid="ignore"):
            fair = self.rating.mixing.fair(self.best_estimates)
        if (unusable := self.rating.unusable(fair) | self.rating.unusable(self.unaware)).any():
            raise InputError(
                f"The factors in {self.table.where(unusable)} lie too far outside the fitted ones to be priced."
            )
        return fair

    @cached_property
    def unaware(self) -> Floats:
        return self.rating.unaware(self.inputs)

    @cached_property
    def parity(self) -> Floats | None:
        return None if self.rating.parity is None else self.rating.parity.prices(self.inputs[0].design)[0]

    def ids(self, column: str | None) -> pl.Series:
        """As the file has them, so that the prices join back to it."""
        ids = self.table.cells(column) if column else pl.int_range(1, self.table.rows + 1, eager=True)
        return ids.alias("id")

    def frame(self, id_column: str | None) -> pl.DataFrame:
        columns = {"id": self.ids(id_column), "fair_price": self.fair, "unaware_price": self.unaware}
        if self.rating.adjusts_base_price:
            columns["adjustment"] = self.fair / self.unaware
        if self.rating.is_alternative:
            del columns["unaware_price"]
            return pl.DataFrame(columns)
        for level, prices in zip(self.rating.levels, self.best_estimates, strict=True):
            columns[f"best_estimate_{level}"] = prices
        return pl.DataFrame(columns if self.parity is None else {**columns, "parity_price": self.parity})


@dataclass(frozen=True)
class PricedBook:
    plan: Plan
    book: Book
    rows: PricedRows
    # One for each of the rating's parts.
    evidence: list[Evidence]
    # The response, or for a whole premium the claims of all its perils.
    claims: Floats
    claims_are_estimated: bool

    @property
    def rating(self) -> Rating:
        return self.rows.rating

    @cached_property
    def as_fitted(self) -> PricedRows:
        """With each policy's own controls, as any comparison with its claims needs."""
        return PricedRows.of(self.rating, self.book.table, as_fitted=True) if self.rating.controls else self.rows

    @property
    def has_group_figures(self) -> bool:
        """Whether those of the first fit are about this model's price."""
        return self.evidence[0].figures_cover == self.fits[1:] and len(self.rating.perils) == 1

    @property
    def is_validated(self) -> bool:
        """Whether some rows were held out of every fit."""
        return bool((self.single or self.has_group_figures) and self.book.held_out.any())

    @property
    def fits(self) -> list[str]:
        return [part.model for part in self.rating.parts]

    @property
    def single(self) -> Evidence | None:
        """The evidence, unless this is a whole premium."""
        return self.evidence[0] if len(self.evidence) == 1 else None
