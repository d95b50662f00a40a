"""What the insurer sent about the rows that a fit learns from. All of it is public."""

from dataclasses import dataclass

import numpy as np

from shared.caching import cached_property
from shared.design.design import Design, distinct_rows
from shared.messages import FitRequest
from shared.parallel.peers import ALONE, Peers
from shared.records import Flags, Floats, Indices
from shared.solver.families import Family
from shared.solver.mixture import Cells, fit_mixture, sparse_levels
from shared.solver.scoring import Optimum
from ttp_service.sums.layout import Layout


def kept_apart(request: FitRequest) -> Floats | None:
    """A chance does not split by group in proportion, so a cell's mean of m cannot stand for its rows'."""
    if request.loss_family.link != "logit" or request.options.estimator != "residual":
        return None
    return request.unaware if request.flexible is None else request.flexible


@dataclass(frozen=True)
class Rows:
    design: Design
    y: Floats
    v: Floats
    # Rows of one person share a number.
    person: Indices
    family: Family
    peers: Peers = ALONE
    # Rows that differ in this never share a cell.
    apart: Floats | None = None

    @classmethod
    def of(cls, request: FitRequest, person: Indices, chosen: Flags | slice, peers: Peers = ALONE) -> "Rows":
        design, family = request.design.take(chosen), request.loss_family
        apart = kept_apart(request)
        rows = request.y[chosen], request.v[chosen], person[chosen]
        return cls(design, *rows, family, peers, None if apart is None else apart[chosen])

    @cached_property
    def layout(self) -> Layout:
        return Layout(*distinct_rows(self.design, self.apart), self.person, self.peers)

    @cached_property
    def totals(self) -> Cells:
        return Cells.of(self.layout.cells, self.layout.cell, self.y, self.v, self.peers)

    @property
    def all_exposure(self) -> float:
        return float(self.totals.overall[1])

    @cached_property
    def people(self) -> int:
        return self.peers.total(int(np.count_nonzero(np.bincount(self.person))))

    @property
    def exposure(self) -> Floats:
        """For each cell."""
        return np.asarray(self.totals.sums[1])

    @cached_property
    def sparse(self) -> Flags:
        return sparse_levels(self.layout.cells, self.family, self.layout.cell, self.y, self.v, self.peers)

    @cached_property
    def pooled_fit(self) -> Optimum:
        return fit_mixture(self.totals, np.ones((1, self.layout.cells.rows)), self.family, self.sparse)

    @property
    def pooled(self) -> Floats:
        """The fit that ignores S, as (1, width): the guards take residuals from it, and every head starts at it."""
        return self.pooled_fit.coefficients
