"""What the services answer, as plain records."""

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

import httpx

Answer = TypeVar("Answer", "AttributeSet", "Portfolio", "Model")


@dataclass(frozen=True)
class AttributeSet:
    """An attribute set after an upload. `records` is the number of people with a stored value."""

    name: str
    records: int
    warnings: list[str]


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
    """Fields that a newer service adds are ignored."""
    body = response.json()
    return kind(**{field.name: body[field.name] for field in fields(kind)})
