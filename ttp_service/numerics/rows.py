"""What the insurer sent about the rows that a fit learns from. All of it is public."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared.messages import FitRequest
from shared.modelling.design import Design, distinct_rows
from shared.modelling.families import Family
from shared.modelling.mixture import Cells, fit_mixture, sparse_levels
from shared.modelling.scoring import Optimum
from shared.records import Flags, Floats, Indices
from ttp_service.numerics.layout import Layout


@dataclass(frozen=True)
class Rows:
    design: Design
    y: Floats
    v: Floats
    # Rows of one person share a number.
    person: Indices
    family: Family

    @classmethod
    def of(cls, request: FitRequest, person: Indices, chosen: Flags | slice) -> "Rows":
        design, family = request.design.take(chosen), request.loss_family
        return cls(design, request.y[chosen], request.v[chosen], person[chosen], family)

    @cached_property
    def layout(self) -> Layout:
        return Layout(*distinct_rows(self.design), self.person)

    @cached_property
    def totals(self) -> Cells:
        return Cells.of(self.layout.cells, self.layout.cell, self.y, self.v)

    @property
    def exposure(self) -> Floats:
        """For each cell."""
        return np.asarray(self.totals.sums[1])

    @cached_property
    def sparse(self) -> Flags:
        return sparse_levels(self.layout.cells, self.family, self.layout.cell, self.y, self.v)

    @cached_property
    def pooled_fit(self) -> Optimum:
        return fit_mixture(self.totals, np.ones((1, self.layout.cells.rows)), self.family, self.sparse)

    @property
    def pooled(self) -> Floats:
        """The fit that ignores S, as (1, width): the guards' yardstick, and every head's warm start."""
        return self.pooled_fit.coefficients
