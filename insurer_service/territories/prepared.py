"""All that a file of areas adds to the insurer's half of a fit."""

from dataclasses import dataclass

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.territories.areas import Areas
from insurer_service.territories.matching import Matched, Places
from insurer_service.territories.merging import merged_territory
from insurer_service.territories.populations import rounded_log_shares
from insurer_service.transforms.factors import LevelFactor
from insurer_service.transforms.transform import Transform
from shared.design.design import Design
from shared.messages import TerritoryColumns


@dataclass(frozen=True)
class PreparedAreas:
    book: Book
    matched: Matched
    # With positions only.
    places: Places | None

    @classmethod
    def of(cls, book: Book, areas: Areas) -> "PreparedAreas":
        matched = Matched.of(book, areas)
        return cls(book, matched, None if areas.positions is None else matched.places())

    def factor(self) -> LevelFactor | None:
        """Return the territory's levels for the fit, or None if they are chosen as any other factor's."""
        return merged_territory(self.book, self.places) if self.places else None

    def for_ttp(self, transform: Transform, design: Design) -> TerritoryColumns | None:
        """Return None if the territory was left out of the design."""
        names = [factor.name for factor in transform.coded]
        if self.matched.name not in names:
            return None
        factor = names.index(self.matched.name)
        log_shares = []
        if self.matched.areas.shares is not None:
            codes = np.asarray(design.codes[factor])
            log_shares = rounded_log_shares(self.book, self.matched, codes, design.sizes[factor])
        # A base price has territory relativities of its own, which are the insurer's to choose.
        is_smoothed = self.places is not None and self.book.spec.base_price is None
        return TerritoryColumns(factor=factor, log_shares=log_shares, is_smoothed=is_smoothed)
