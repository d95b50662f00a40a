"""How a model is made, and what its fit leaves behind."""

from pydantic import BaseModel, Field

from insurer_service.portfolios.book import Book
from insurer_service.pricing.monotone import held_monotone
from insurer_service.pricing.rating import OwnModel, Part, Rating
from insurer_service.spec import ModelSpec
from shared.errors import InputError, quoted
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.messages import FitResult
from shared.options import is_none
from shared.records import Record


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
    # Empty for a new fit. Otherwise the fits that it is made of: one list for each peril.
    perils: list[list[str]] = []
    # For a part of a whole premium: how many fits share the release ε, and how many of them are still to go.
    release_sharing: tuple[int, int] | None = Field(None, exclude_if=is_none)
    # For its frequency, which is fitted last: the whole premium's model.
    completes: str | None = Field(None, exclude_if=is_none)
    alternative: Adoption | None = Field(None, exclude_if=is_none)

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
    # The part before it was made monotone, which the result's figures and errors are about.
    unconstrained: Part | None = None
    # The plain GLM, where the part's own was made monotone before the fit.
    glm: Heads | None = None

    @property
    def fitted_part(self) -> Part:
        return self.unconstrained or self.rating.parts[0]


class Draft(OwnModel):
    """The insurer's half of a fit, stored while the TTP fits the heads. Its other fields go into the evidence."""

    warnings: list[str] = []
    figures_cover: list[str] = []
    glm: Heads | None = None

    def evidence(self, model: str, result: FitResult, book: Book) -> Evidence:
        """Join the TTP's heads to this half."""
        fitted = Part(**self.own_fields(), model=model, heads=result.heads, split=result.split)
        part = held_monotone(fitted, book) if book.spec.transform.monotone else fitted
        mixing = Mixing(distribution=result.shares)
        rating = Rating(parts=[part], levels=result.levels, shares=result.shares, mixing=mixing, parity=result.parity)
        return Evidence(
            rating=rating,
            result=result,
            warnings=self.warnings,
            figures_cover=self.figures_cover,
            glm=self.glm,
            unconstrained=None if part is fitted else fitted,
        )
