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
        sums, coefficients = len(basis.mixing), basis.columns.dense_count
        # Each array starts with what is differentiated by, apart from the last, which starts with the sums.
        dense_by_dense = np.empty((heads, coefficients, rows, sums))
        levels_by_dense = np.empty((heads, coefficients, rows, levels))
        levels_by_own = np.empty((heads, rows, levels))
        dense_by_all = np.empty((rows, sums, heads, basis.columns.width))
        for row, head in np.ndindex(rows, heads):
            gram = grams[row][head]
            dense_by_dense[head, :, row] = (basis.mixing @ gram.corner).T
            levels_by_dense[head, :, row] = gram.border[:, 0] * basis.scales
            levels_by_own[head, row] = gram.blocks[0, 0] * basis.scales
            dense_by_all[row, :, head, basis.columns.levels] = basis.mixing @ gram.border[:, 0]

        for of_head in levels_by_dense:
            of_head[:] = by_block(root.inverse_blocks, of_head)
        self._levels_by_dense = levels_by_dense.reshape(heads * coefficients, rows, levels)
        self._levels_by_own = by_block(root.inverse_blocks, levels_by_own)

        # The dense sums are taken less what the levels' sums tell of their errors.
        self._of_dense_sums = dense_by_all.reshape(rows * sums, heads, -1)
        by_dense = dense_by_dense.reshape(heads * coefficients, -1) - inner(self._levels_by_dense, root.border)
        self._of_dense_sums[..., basis.columns.dense] = root.solve_corner(by_dense).T.reshape(rows * sums, heads, -1)
        for head in range(heads if levels else 0):
            by_levels = self._of_dense_sums[:, head, basis.columns.levels]
            by_levels -= by_block(self._levels_by_own[[head]], root.border)[:, 0]
            by_levels[:] = root.solve_corner(by_levels.T).T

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
