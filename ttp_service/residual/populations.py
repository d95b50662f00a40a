"""Lets the census say who lives where.

The log of each population's share of a territory joins the model of p as a number with a free coefficient, since
policyholders are not residents. A few sums then tell what would take one for each territory. Each territory keeps a
shrunk coefficient of its own for the rest, so wrong populations only leave the model as it was.
"""

from dataclasses import dataclass

import numpy as np

from shared.design.design import Design
from shared.messages import LOG_SHARE_STEP, FitRequest
from shared.records import Floats


@dataclass(frozen=True)
class Populations:
    """The numbers that are added after a design's own."""

    factor: int
    # (populations, the territory's levels)
    values: Floats

    @classmethod
    def of(cls, request: FitRequest) -> "Populations | None":
        if request.territory is None or not request.territory.log_shares:
            return None
        logs = LOG_SHARE_STEP * np.array(request.territory.log_shares, float)
        # Only the ratios between the populations matter to p, and their mean goes into the intercept.
        logs -= logs.mean(axis=0)
        return cls(request.territory.factor, logs - logs.mean(axis=1, keepdims=True))

    def added_to(self, design: Design) -> Design:
        numbers = np.vstack([design.numbers, self.values.take(design.codes[self.factor], axis=1)])
        return Design(numbers=numbers, codes=design.codes, sizes=design.sizes)

    def taken_from(self, design: Design) -> Design:
        return Design(numbers=design.numbers[: -len(self.values)], codes=design.codes, sizes=design.sizes)

    def folded(self, coefficients: Floats, design: Design) -> Floats:
        """Move the numbers' effects into the territory's levels, and drop their columns. `design` has the numbers."""
        added = design.number_columns[-len(self.values) :]
        moved = coefficients.copy()
        moved[..., design.level_columns[self.factor]] += coefficients[..., added] @ self.values
        return np.delete(moved, added, axis=-1)
