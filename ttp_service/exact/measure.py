"""*measure* on an exact set: the plain sums."""

from dataclasses import dataclass

import numpy as np

from shared.records import Floats, Indices
from ttp_service.sums.measuring import Query


@dataclass(frozen=True)
class ExactMeasure:
    # For each person.
    reported: Indices
    levels: int

    def __call__(self, query: Query, parts: int) -> Floats:
        layout = query.layout
        reported = self.reported[layout.person]
        by_level = (layout.by_cell(query.weights * (reported == level)) for level in range(self.levels))
        return query.basis.times(np.array([layout.totals(weights) for weights in by_level]))

    def noise(self, parts: int) -> float:
        return 0.0
