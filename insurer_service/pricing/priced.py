"""A model applied to its own portfolio."""

from dataclasses import dataclass, replace
from functools import cached_property

from insurer_service.portfolios.book import Book
from insurer_service.pricing.price_list import checked_fair_prices
from insurer_service.pricing.rating import Inputs, Rating
from insurer_service.pricing.records import Evidence, Plan
from shared.records import Floats


@dataclass(frozen=True)
class PricedBook:
    """A book with its prices. As in a quote, every control is at its reference level."""

    plan: Plan
    book: Book
    rating: Rating
    # These two have one entry for each of the rating's parts.
    inputs: list[Inputs]
    evidence: list[Evidence]
    # The response, or for a whole premium the claims of all its perils.
    claims: Floats
    claims_are_estimated: bool = False

    @classmethod
    def of_fit(cls, plan: Plan, book: Book, evidence: Evidence) -> "PricedBook":
        """Price the book that this one fit was made on."""
        rating = evidence.rating
        return cls(plan, book, rating, rating.read(book.table), [evidence], book.y)

    @cached_property
    def best_estimates(self) -> Floats:
        return self.rating.best_estimates(self.inputs)

    @cached_property
    def fair(self) -> Floats:
        return checked_fair_prices(self.rating, self.best_estimates, self.unaware, self.book.table)

    @cached_property
    def unaware(self) -> Floats:
        return self.rating.unaware(self.inputs)

    @cached_property
    def parity(self) -> Floats | None:
        return self.rating.parity_prices(self.inputs)

    @property
    def as_fitted(self) -> "PricedBook":
        """The same book priced at each policy's own controls, as any comparison with its claims needs."""
        return self._at_own_controls if self.rating.controls else self

    @cached_property
    def _at_own_controls(self) -> "PricedBook":
        return replace(self, inputs=self.rating.read(self.book.table, as_fitted=True))

    @cached_property
    def fit_inputs(self) -> list[Inputs]:
        """The rows as each fit read them, which its figures and draws are about. Thin territories are merged there."""
        inputs = list(self.as_fitted.inputs)
        for number, (part, evidence) in enumerate(zip(self.rating.parts, self.evidence, strict=True)):
            if evidence.territory:
                fitted = evidence.fitted_part.as_multiplier() if part.is_multiplier else evidence.fitted_part
                inputs[number] = fitted.read(self.book.table, as_fitted=True)
        return inputs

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
