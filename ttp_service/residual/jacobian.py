"""The slopes of the expected sums by a model's coefficients, in coordinates where the sums' errors are white."""

from collections.abc import Sequence

import numpy as np

from shared.design.arrowhead import Arrowhead, by_block, flat, inner, products_by_level
from shared.records import Floats
from shared.solver.elimination import CholeskyFactor
from ttp_service.sums.basis import Basis


class WhitenedJacobian:
    """R⁻¹ J, where R Rᵀ is the sums' covariance.

    The sums of one level of a large factor move only with the dense coefficients and with that level's own. Whitening
    keeps it so. The dense sums move with every coefficient.
    """

    def __init__(self, grams: Sequence[Sequence[Arrowhead]], basis: Basis, root: CholeskyFactor) -> None:
        """The slopes of row i of the sums by row j of the coefficients are basis · grams[i][j]."""
        self._columns, self._root = basis.columns, root
        rows, heads, levels = len(grams), len(grams[0]), basis.columns.level_count
        dense_sums, dense_coefficients = rows * len(basis.mixing), heads * basis.columns.dense_count
        corners = np.array([[gram.corner for gram in row] for row in grams])
        borders = np.array([[gram.border[:, 0] for gram in row] for row in grams])
        diagonals = np.array([[gram.blocks[0, 0] for gram in row] for row in grams])

        # The levels' sums, as (dense coefficients, rows, levels) and as (heads, rows, levels).
        by_dense = (borders * basis.scales).transpose(1, 2, 0, 3).reshape(dense_coefficients, rows, levels)
        self._levels_by_dense = by_block(root.inverse_blocks, by_dense)
        self._levels_by_own = by_block(root.inverse_blocks, (diagonals * basis.scales).swapaxes(0, 1))

        # The dense sums, less what the levels' sums tell of their errors.
        by_dense = (basis.mixing @ corners).transpose(1, 3, 0, 2).reshape(dense_coefficients, dense_sums)
        by_dense = root.solve_corner(by_dense - inner(self._levels_by_dense, root.border))
        by_levels = (basis.mixing @ borders).transpose(0, 2, 1, 3).reshape(dense_sums, heads, levels)
        by_levels = by_levels - by_block(self._levels_by_own, root.border)
        if levels:
            by_levels = root.solve_corner(flat(by_levels).T).T.reshape(by_levels.shape)
        # (dense sums, heads, width)
        self._of_dense_sums = self._columns.join(by_dense.T, by_levels)

    def information(self) -> Arrowhead:
        """Return Jᵀ C⁻¹ J."""
        by_dense, by_own = self._levels_by_dense, self._levels_by_own
        by_row = by_own.swapaxes(0, 1)
        blocks = products_by_level(by_row, by_row)
        of_levels = Arrowhead(self._columns, inner(by_dense, by_dense), by_block(by_own, by_dense), blocks)
        return of_levels.plus_outer(self._of_dense_sums)

    def influence(self, residuals: Floats) -> Floats:
        """Return Jᵀ C⁻¹ r for (rows, dimensions), or for each of (vectors, rows, dimensions)."""
        dense, by_level = self._root.partition.split(self._root.solve(residuals))
        of_levels = self._columns.join(inner(by_level, self._levels_by_dense), by_block(self._levels_by_own, by_level))
        return of_levels + (dense @ flat(self._of_dense_sums)).reshape(of_levels.shape)
