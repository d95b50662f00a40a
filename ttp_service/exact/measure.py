"""*measure* on an exact set: the plain sums."""

from dataclasses import dataclass

import numpy as np

from shared.records import Floats, Indices
from ttp_service.noise.classes import STEPS, Classes
from ttp_service.sums.measuring import Query


@dataclass(frozen=True)
class ExactMeasure:
    # For each person.
    reported: Indices
    levels: int
    classes: Classes | None = None

    def __call__(self, query: Query, parts: int) -> Floats:
        layout = query.layout
        if self.classes:
            priors = query.priors_for(len(self.reported))
            shares = (row[layout.person] / STEPS for row in self.classes.weights_of(self.reported, priors))
        else:
            reported = self.reported[layout.person]
            shares = (reported == level for level in range(self.levels))
        return query.basis.times(np.array([layout.totals(layout.by_cell(query.weights * each)) for each in shares]))

    def noise(self, parts: int) -> float:
        return 0.0
