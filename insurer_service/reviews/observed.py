"""An extract's rows as a review sees them, and the totals at the fit that it compares them with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from insurer_service.models.extract import Extract
from insurer_service.pricing.partly import PartlyPriced, read_leniently
from insurer_service.pricing.segments import shown_codes, shown_factor
from insurer_service.reviews.experience import Experience, Rows
from insurer_service.transforms.factors import BandFactor, LevelFactor
from shared.errors import InputError
from shared.records import Flags, Indices, Record

ShownFactor = Annotated[LevelFactor | BandFactor, Field(discriminator="kind")]


class Totals(Record):
    by_factor: list[Experience]
    whole_book: Experience


class Baseline(Record):
    """The totals of the rows that a model was fitted on. It holds nothing about single rows."""

    factors: list[ShownFactor]
    claims: Totals
    # For a frequency times a severity, whose `claims` are amounts: the numbers of claims.
    counts: Totals | None
    people: float


@dataclass(frozen=True)
class Observed:
    extract: Extract

    @cached_property
    def quoted(self) -> PartlyPriced:
        return PartlyPriced(self.extract.model.rating, self.extract.table)

    @cached_property
    def predicted(self) -> PartlyPriced:
        return PartlyPriced(self.extract.model.fitted.rating, self.extract.table, at_own_controls=True)

    @cached_property
    def is_priced(self) -> Flags:
        return np.asarray(self.quoted.is_priced & self.predicted.is_priced)

    @cached_property
    def is_reviewed(self) -> Flags:
        is_reviewed = self.is_priced & (self.extract.book.v > 0)
        if not is_reviewed.any():
            cause = self.quoted.why_none_is_priced()
            raise InputError(f"No row here has both some exposure and a price from this model. {cause}".strip())
        return np.asarray(is_reviewed)

    def rows(self, chosen: Flags) -> Rows:
        book = self.extract.book
        expected = self.predicted.expected_claims[chosen] * book.v[chosen]
        return Rows(book.person[chosen], book.v[chosen], self.extract.claims[chosen], expected)

    def rows_for_total(self, chosen: Flags) -> Rows:
        """A cap spreads the large claims over all rows, which would hide how much they move the total."""
        return replace(self.rows(chosen), actual=self.extract.uncapped_claims[chosen])

    def rows_of_counts(self, chosen: Flags) -> Rows | None:
        """Return the numbers of claims, if the model has a frequency of its own."""
        counts = self.extract.claim_counts
        if counts is None:
            return None
        rows = self.rows(chosen)
        expected = self.predicted.expected_by_part[0][chosen] * rows.exposure
        return replace(rows, actual=counts[chosen], expected=expected)

    def codes(self, factor: LevelFactor | BandFactor) -> Indices:
        return shown_codes(factor, read_leniently(factor, self.extract.table).values)

    def as_baseline(self) -> Baseline:
        """The extract must be the model's own portfolio."""
        chosen = self.is_reviewed & self.extract.book.fitted
        rows = self.rows(chosen)
        factors = [
            shown_factor(factor, read_leniently(factor, self.extract.table).values)
            for factor in self.predicted.rating.factors.values()
        ]

        def totals(rows: Rows, rows_for_total: Rows) -> Totals:
            by_factor = [rows.by_level(self.codes(factor)[chosen], len(factor.labels)) for factor in factors]
            return Totals(by_factor=by_factor, whole_book=rows_for_total.in_total())

        counts = self.rows_of_counts(chosen)
        return Baseline(
            factors=factors,
            claims=totals(rows, self.rows_for_total(chosen)),
            counts=totals(counts, counts) if counts else None,
            people=rows.effective_people(),
        )
