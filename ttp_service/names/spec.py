"""The settings for names, and the description of their classes that a set keeps."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from shared.options import ColumnName, Options
from shared.tables.text import fold, level_key

Part = Literal["surname", "first"]
BuiltIn = Literal["us-race", "us-sex"]
NOUNS = {"surname": "surnames", "first": "first names"}
MOST_GROUPS = 8
# A class is the likeliest group, and which of these three bands holds its probability.
CERTAINTY_EDGES = (0.7, 0.93)
BANDS = len(CERTAINTY_EDGES) + 1

Levels = Annotated[list[ColumnName], Field(min_length=2, max_length=MOST_GROUPS)]
Counts = dict[str, list[Annotated[float, Field(ge=0)]]]


def share_found_sentence(shares: Mapping[Any, float]) -> str:
    found = " and ".join(f"{share:.0%} of the {NOUNS[part]}" for part, share in shares.items())
    return f"The tables have {found}."


def _check_levels(levels: list[str]) -> None:
    if len(set(map(level_key, levels))) < len(levels):
        raise ValueError("levels lists a group twice")


class NameColumns(Options):
    surname: ColumnName | None = Field(None, description="The column of surnames.")
    first: ColumnName | None = Field(None, description="The column of first names.")

    @property
    def by_part(self) -> dict[Part, str]:
        columns: dict[Part, str | None] = {"surname": self.surname, "first": self.first}
        return {part: column for part, column in columns.items() if column}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if not self.by_part or len(set(map(fold, self.by_part.values()))) < len(self.by_part):
            raise ValueError("give the column of surnames, the column of first names, or two different columns")
        return self


class OwnTables(Options):
    levels: Levels = Field(description="The groups.")
    surname: Counts | None = Field(
        None, description="For each surname, its number of people in each group. In a spec file, the path of a table."
    )
    first: Counts | None = Field(None, description="The same for first names.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _check_levels(self.levels)
        tables = [table for table in (self.surname, self.first) if table]
        if not tables or any(len(counts) != len(self.levels) for table in tables for counts in table.values()):
            raise ValueError("give surname or first, with one count for each level beside every name")
        return self


class NameClasses(Options):
    """All that a set keeps of its tables. It holds no name."""

    table: Literal[BuiltIn, "own"] = Field(description="Which tables made the classes.")
    fingerprint: str = Field(pattern=r"^[0-9a-f]{16}$", description="A hash of those tables.")
    parts: list[Part] = Field(min_length=1, max_length=2, description="Which names were used.")
    levels: Levels = Field(description="The groups.")
    prior: list[Annotated[float, Field(gt=0)]] = Field(description="The groups' shares in the tables.")
    chances: list[list[list[Annotated[float, Field(ge=0)]]]] = Field(
        description="For each stratum and class, its chance in each group, before any randomization."
    )

    @property
    def classes_per_stratum(self) -> int:
        return BANDS * len(self.levels)

    @property
    def count(self) -> int:
        return len(self.chances) * self.classes_per_stratum

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_levels(self.levels)
        shape = (2 ** len(self.parts) - 1, self.classes_per_stratum, len(self.levels))
        if np.array(self.chances, object).shape != shape or len(self.prior) != len(self.levels):
            raise ValueError("the chances or the prior do not fit the levels and the parts")
        if not np.allclose([*np.sum(self.chances, axis=1).ravel(), sum(self.prior)], 1, rtol=0, atol=1e-7):
            raise ValueError("the prior, and each group's chances in each stratum, must add up to 1")
        return self
