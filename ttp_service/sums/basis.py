"""The coordinates in which a sum is measured."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shared.design.arrowhead import Arrowhead
from shared.design.partition import Partition
from shared.records import Floats


@dataclass(frozen=True)
class Basis:
    """A linear map B of a design's rows. It mixes the dense columns, but only scales a large factor's levels.

    So a row has just one coordinate that is not zero among the levels' own, which come last.
    """

    columns: Partition
    # (dense coordinates, dense columns)
    mixing: Floats
    # For each level.
    scales: Floats

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Basis":
        """For a design with no large factor."""
        return cls(Partition(matrix.shape[1]), matrix, np.empty(0))

    @property
    def coordinates(self) -> Partition:
        dimensions = len(self.mixing) + len(self.scales)
        return Partition(dimensions, len(self.mixing), dimensions)

    @property
    def constant(self) -> float:
        """The first coordinate of every row, in a whitened basis."""
        return float(self.mixing[0, 0])

    def times(self, totals: Floats) -> Floats:
        """Turn (..., width) into (..., dimensions)."""
        parts = totals[..., self.columns.dense] @ self.mixing.T, totals[..., self.columns.levels] * self.scales
        return np.concatenate(parts, axis=-1)

    def undo(self, sums: Floats) -> Floats:
        """Turn (levels, dimensions) back into (levels, width). A whitened basis allows that."""
        dense = np.linalg.solve(self.mixing, sums[:, : len(self.mixing)].T).T
        return self.columns.join(dense.ravel(), sums[:, len(self.mixing) :] / self.scales)

    def noise_when_undone(self) -> Floats:
        """Return each column's standard deviation after `undo`, if every coordinate had noise of 1."""
        dense = np.linalg.norm(np.linalg.inv(self.mixing), axis=1)
        return np.asarray(self.columns.join(dense, 1 / self.scales[None])[0])

    def of_rows(self, rows: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        """Return the dense coordinates of sparse rows, and their coordinates on the levels, each level once."""
        mixing = np.zeros((self.columns.width, len(self.mixing)))
        mixing[self.columns.dense] = self.mixing.T
        by_level = rows[:, self.columns.levels]
        by_level.sum_duplicates()
        by_level.data = by_level.data * self.scales[by_level.indices]
        return rows @ mixing, by_level

    def squares(self) -> Arrowhead:
        """Return Bᵀ B."""
        border = np.zeros((self.columns.dense_count, 1, len(self.scales)))
        return Arrowhead(self.columns, self.mixing.T @ self.mixing, border, self.scales[None, None] ** 2)

    def around(self, gram: Arrowhead) -> Arrowhead:
        """Return B · gram · Bᵀ."""
        corner = self.mixing @ gram.corner @ self.mixing.T
        border = self.mixing @ gram.border[:, 0] * self.scales
        return Arrowhead(self.coordinates, corner, border[:, None], gram.blocks * self.scales**2)
