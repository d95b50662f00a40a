"""The rows that a fit learns from, after the join."""

from dataclasses import dataclass

import numpy as np

from shared.caching import cached_property
from shared.design.design import Design
from shared.parallel.peers import ALONE, Peers
from shared.records import Flags, Floats, Indices
from shared.solver.families import Family
from ttp_service.noise.channel import MISSING
from ttp_service.sums.rows import Rows


@dataclass(frozen=True)
class Sample:
    design: Design
    y: Floats
    v: Floats
    reported: Indices
    # Rows of one person share a number, and one draw of S.
    person: Indices
    family: Family
    levels: int
    peers: Peers = ALONE
    apart: Floats | None = None

    @cached_property
    def matched(self) -> Flags:
        return np.asarray(self.reported != MISSING)

    @cached_property
    def public(self) -> Rows:
        return Rows(self.design, self.y, self.v, self.person, self.family, self.peers, self.apart)

    @property
    def cells(self) -> Design:
        """The distinct rows of the design."""
        return self.public.layout.cells

    @property
    def cell(self) -> Indices:
        return self.public.layout.cell

    @cached_property
    def report_counts(self) -> Floats:
        """(levels, cells): how many rows of each cell report each level."""
        key = (self.reported.astype(np.intp) + 1) * self.cells.rows + self.cell
        return np.bincount(key, None, (self.levels + 1) * self.cells.rows).reshape(-1, self.cells.rows)[1:] * 1.0

    @cached_property
    def has_repeats(self) -> bool:
        return bool(np.bincount(self.person).max() > 1)

    def by_cell(self, values: Floats) -> Floats:
        """(m, rows) added up to (m, cells)."""
        return np.array([np.bincount(self.cell, row, self.cells.rows) for row in values])

    def by_person(self, values: Floats) -> Floats:
        return np.bincount(self.person, values).astype(float, copy=False)

    def split_by_report(self) -> tuple[Indices, Indices, Indices]:
        """The distinct pairs of a cell and a report, and each row's position among them."""
        key = self.cell * (self.levels + 1) + (self.reported + 1)
        seen = np.bincount(key) > 0
        cell, report = np.divmod(np.flatnonzero(seen), self.levels + 1)
        return cell, report - 1, (np.cumsum(seen) - 1)[key]

    def take(self, chosen: Flags) -> "Sample":
        if self.peers.all(chosen):
            return self
        rows = (self.y[chosen], self.v[chosen], self.reported[chosen], self.person[chosen])
        apart = None if self.apart is None else self.apart[chosen]
        return Sample(self.design.take(chosen), *rows, self.family, self.levels, self.peers, apart)
