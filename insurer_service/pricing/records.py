"""How a model is made, and what its fit leaves behind."""

from functools import cached_property

from pydantic import BaseModel, Field

from insurer_service.portfolios.book import Book
from insurer_service.pricing.monotone import held_monotone
from insurer_service.pricing.rating import OwnModel, Part, Rating
from insurer_service.pricing.smoothed import TerritoryFit, with_every_territory
from insurer_service.spec import ModelSpec
from insurer_service.territories.matching import AreaCounts, Places
from insurer_service.territories.populations import mismatch_warnings
from shared.errors import InputError, quoted
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.messages import FitResult
from shared.options import is_none
from shared.records import Floats, Record


class Adoption(BaseModel):
    """Which alternative of which model's audit."""

    model: str
    name: str


class Plan(BaseModel):
    """How a model is made. `spec` reads its portfolio and holds its pricing."""

    portfolio: str
    attribute_set: str
    spec: ModelSpec
    # The upload that spec.claims joins to the portfolio.
    claims: str | None = Field(None, exclude_if=is_none)
    # The upload that spec.territory reads.
    areas: str | None = Field(None, exclude_if=is_none)
    # Empty for a new fit. Otherwise the fits that it is made of: one list for each peril.
    perils: list[list[str]] = []
    # For a part of a whole premium: how many fits share the release ε, and how many of them are still to go.
    release_sharing: tuple[int, int] | None = Field(None, exclude_if=is_none)
    # For its frequency, which is fitted last: the whole premium's model.
    completes: str | None = Field(None, exclude_if=is_none)
    alternative: Adoption | None = Field(None, exclude_if=is_none)
    # For a review's audit: the model whose price is the spec's current premium.
    audits: str | None = Field(None, exclude_if=is_none)

    @property
    def sources(self) -> set[str]:
        """The other models that this one is made from."""
        named = [self.completes, self.audits, self.alternative.model if self.alternative else None]
        return {fit for peril in self.perils for fit in peril} | set(filter(None, named))

    def require_own_fit(self, action: str) -> None:
        if self.alternative:
            raise InputError(
                f"This model is an audit's alternative, with no fit of its own, so it cannot {action}. "
                f"It comes from the model {quoted(self.alternative.model)}."
            )


class Evidence(Record):
    """What a fit leaves behind. Its rating has the empirical distribution and no balance."""

    rating: Rating
    result: FitResult
    warnings: list[str]
    # The other fits that the result's group figures take in: the severity, for the frequency of a whole premium.
    figures_cover: list[str] = []
    # The part before it was made monotone or smoothed, which the result's figures and errors are about.
    unconstrained: Part | None = None
    # The plain GLM, where the part's own was made monotone before the fit.
    glm: Heads | None = None
    # With a file of areas; and with positions in it.
    area_counts: AreaCounts | None = None
    territory: TerritoryFit | None = None

    @property
    def fitted_part(self) -> Part:
        return self.unconstrained or self.rating.parts[0]

    @cached_property
    def head_errors(self) -> Floats | None:
        """The errors of the rating's own heads, as (draws, levels, width)."""
        errors = self.result.coefficient_errors
        if errors is None or self.territory is None:
            return errors
        return self.territory.head_errors(errors, self.result.claim_errors, self.fitted_part.transform)

    @cached_property
    def logit_errors(self) -> Floats | None:
        """The errors of the logits in the rating's own split."""
        errors = self.result.logit_errors
        if errors is None or self.territory is None:
            return errors
        return self.territory.widened(errors, self.fitted_part.transform)


class Draft(OwnModel):
    """The insurer's half of a fit, stored while the TTP fits the heads. Its other fields go into the evidence."""

    warnings: list[str] = []
    figures_cover: list[str] = []
    glm: Heads | None = None
    area_counts: AreaCounts | None = None
    places: Places | None = None

    def evidence(self, model: str, result: FitResult, book: Book) -> Evidence:
        """Join the TTP's heads to this half."""
        fitted = Part(**self.own_fields(), model=model, heads=result.heads, split=result.split)
        part = held_monotone(fitted, book) if book.spec.transform.monotone else fitted
        territory = None
        if self.places:
            part, territory = with_every_territory(part, self.places, book, result)
        mixing = Mixing(distribution=result.shares)
        rating = Rating(parts=[part], levels=result.levels, shares=result.shares, mixing=mixing, parity=result.parity)
        return Evidence(
            rating=rating,
            result=result,
            warnings=self.warnings + mismatch_warnings(book.spec.territory, result.levels),
            figures_cover=self.figures_cover,
            glm=self.glm,
            unconstrained=None if part is fitted else fitted,
            area_counts=self.area_counts,
            territory=territory,
        )
