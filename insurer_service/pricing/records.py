"""How a model is made, and what its fit leaves behind."""

from pydantic import BaseModel, Field

from insurer_service.pricing.rating import Rating
from insurer_service.spec import ModelSpec
from shared.messages import FitResult
from shared.options import is_none
from shared.records import Record


class Plan(BaseModel):
    """How a model is made. `spec` reads its portfolio and holds its pricing."""

    portfolio: str
    attribute_set: str
    spec: ModelSpec
    # Empty for a new fit. Otherwise the fits that it is made of: one list for each peril.
    perils: list[list[str]] = []
    # For a part of a whole premium: how many fits share the release ε, and how many of them are still to go.
    release_sharing: tuple[int, int] | None = Field(None, exclude_if=is_none)


class Evidence(Record):
    """What a fit leaves behind. Its rating has the empirical distribution and no balance."""

    rating: Rating
    result: FitResult
    warnings: list[str]
