"""Joins the areas to the policies' territories."""

from dataclasses import dataclass

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.territories.areas import Areas
from insurer_service.transforms.factors import EMPTY_LABEL, LevelFactor
from shared import limits
from shared.errors import InputError, counted, listing, quoted
from shared.records import Flags, Floats, Indices, Record
from shared.tables.labels import Levels, read_levels
from shared.tables.text import area_key

# A file that matches less of the policies than this is probably the wrong one.
_LEAST_MATCHED = 0.5


class AreaCounts(Record):
    # Of the file.
    sha256: str
    areas: int
    areas_without_policies: int
    policies_without_area: int
    # With populations: each one's share of the policies' areas, weighted by exposure.
    population_shares: list[float] = []


class Places(Record):
    """Every territory that the tariff prices: those of the policies, and every other area that has a position."""

    factor: LevelFactor
    # (2, territories): latitudes and longitudes, or NaN.
    positions: Floats

    @property
    def is_placed(self) -> Flags:
        return np.asarray(np.isfinite(self.positions[0]))


def _best_spelling(spellings: list[str]) -> str:
    """Prefer digits alone, and of those the longest, which has kept its leading zeros."""
    return max(spellings, key=lambda text: len(text) if text.isdecimal() else 0)


@dataclass(frozen=True)
class Matched:
    """The book's territories, with what the file of areas says of each."""

    areas: Areas
    name: str
    levels: Levels
    # For each of the book's territories, its position among the areas, or −1. A last entry is for empty cells.
    area: Indices

    @classmethod
    def of(cls, book: Book, areas: Areas) -> "Matched":
        name = next(name for name in book.spec.features if book.spec.is_territory(name))
        levels = read_levels(book.table, name, limits.LEVELS_BEFORE_MERGING, area_key)
        position = {key: index for index, key in enumerate(areas.keys)}
        area = np.array([*(position.get(key, -1) for key in levels.keys), -1])
        if (area < 0).all():
            raise InputError(
                f"No policy's {quoted(name)} is in the file of areas. The policies have {listing(levels.labels)}, and "
                f"the file has {listing(areas.labels)}."
            )
        return cls(areas, name, levels, area)

    @property
    def area_of_rows(self) -> Indices:
        return np.asarray(self.area[self.levels.codes])

    @property
    def _has_policies(self) -> Flags:
        return np.isin(np.arange(len(self.areas.keys)), self.area)

    def population_shares(self, exposure: Floats) -> list[float]:
        if self.areas.shares is None:
            return []
        area = self.area_of_rows
        totals = np.nan_to_num(self.areas.shares) @ np.bincount(
            area[area >= 0], exposure[area >= 0], len(self.areas.keys)
        )
        return list((totals / totals.sum()).tolist()) if totals.sum() > 0 else []

    def counts(self, exposure: Floats | None = None) -> AreaCounts:
        return AreaCounts(
            sha256=self.areas.sha256,
            areas=len(self.areas.keys),
            areas_without_policies=int((~self._has_policies).sum()),
            policies_without_area=int((self.area_of_rows < 0).sum()),
            population_shares=[] if exposure is None else self.population_shares(exposure),
        )

    def warnings(self) -> list[str]:
        found, counts = list(self.areas.warnings), self.counts()
        has_positions = self.areas.positions is not None
        if counts.areas_without_policies:
            named = listing(quoted(self.areas.labels[area]) for area in np.flatnonzero(~self._has_policies))
            fate = "gets its price from its neighbours" if has_positions else "has no price, which needs positions"
            areas_have = counted(counts.areas_without_policies, "area has", "areas have")
            found.append(f"{areas_have} no policies: {named}. Such an area {fate}.")
        if counts.policies_without_area:
            codes = np.unique(self.levels.codes[self.area_of_rows < 0])
            named = listing(quoted([*self.levels.labels, EMPTY_LABEL][code]) for code in codes)
            policies_have = counted(counts.policies_without_area, "policy has", "policies have")
            advice = " Check that it is the right file." * bool(np.mean(self.area_of_rows >= 0) < _LEAST_MATCHED)
            found.append(
                f"{policies_have} no area in the file of areas, where {quoted(self.name)} is {named}. Such a "
                f"territory is priced from its own claims alone.{advice}"
            )
        return found

    def places(self) -> Places:
        areas, levels = self.areas, self.levels
        assert areas.positions is not None
        spellings = {key: [label] for key, label in zip(levels.keys, levels.labels, strict=True)}
        position = dict.fromkeys(levels.keys, (np.nan, np.nan))
        for key, label, (latitude, longitude) in zip(areas.keys, areas.labels, areas.positions.T.tolist(), strict=True):
            if key in spellings or np.isfinite(latitude):
                spellings.setdefault(key, []).append(label)
                position[key] = (latitude, longitude)
        if len(spellings) > limits.LEVELS_PER_FACTOR:
            raise InputError(
                f"The policies and the file of areas have {len(spellings):,} territories together; the limit is "
                f"{limits.LEVELS_PER_FACTOR:,}. Use coarser territories, or leave out the areas where you do not sell."
            )
        keys = sorted(spellings)
        has_empties = bool((levels.codes < 0).any())
        factor = LevelFactor(
            name=self.name,
            labels=[_best_spelling(spellings[key]) for key in keys] + [EMPTY_LABEL] * has_empties,
            codes={label: code for code, key in enumerate(keys) for label in spellings[key]},
            empty_code=len(keys) if has_empties else None,
            reference="",
            is_territory=True,
        )
        positions = [position[key] for key in keys] + [(np.nan, np.nan)] * has_empties
        return Places(factor=factor, positions=np.transpose(positions))
