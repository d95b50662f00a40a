"""What the services answer, as plain records."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar

import httpx

Answer = TypeVar("Answer", "AttributeSet", "Portfolio", "Model")


@dataclass(frozen=True)
class AttributeSet:
    """An attribute set after an upload. `records` is the number of people with a stored value."""

    name: str
    records: int
    warnings: list[str]
    # After an upload of names: the share of the surnames, and of the first names, that the tables have.
    names_found: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Portfolio:
    """A stored file of policies or of claims."""

    id: str
    rows: int
    columns: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Model:
    """A model. `summary` is there once it is ready, and `error` if it has failed."""

    id: str
    status: Literal["queued", "running", "ready", "failed"]
    progress: str | None
    error: str | None
    refused: bool | None
    summary: dict[str, Any] | None


@dataclass(frozen=True)
class Quotes:
    """One quote for each policy, and the id of the model that priced them."""

    model: str
    quotes: list[dict[str, Any]]

    @property
    def fair_prices(self) -> list[float]:
        """Each policy's fair price, per unit of exposure."""
        return [each["fair_price"] for each in self.quotes]


def read_answer(kind: type[Answer], response: httpx.Response) -> Answer:
    """Fields that a newer service adds are ignored, and those that an older one lacks keep their defaults."""
    body = response.json()
    return kind(**{each.name: body[each.name] for each in fields(kind) if each.name in body})
