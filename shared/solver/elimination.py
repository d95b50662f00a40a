"""Solves with an arrowhead matrix by eliminating the large factor's levels first, which takes linear time.

With A the corner, B the border and D the levels' part, what is left for the dense columns is the Schur complement
S = A − B D⁻¹ Bᵀ. Without a large factor, all of this is the ordinary Cholesky method on A.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular

from shared.caching import cached_property
from shared.design.arrowhead import Arrowhead, by_block, combined, inner, products_by_level
from shared.records import Floats

# Only a ridge holds collinear columns apart, and rounding can swamp it. So the diagonal is raised by this share.
_STEADYING = 1e-12
_PROJECTION_RIDGE = 1e-7


def _cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """Return the factor, which is in the upper triangle."""
    steadied = matrix.copy()
    steadied[np.diag_indices_from(matrix)] *= 1 + _STEADYING
    return cho_factor(steadied, overwrite_a=True, check_finite=False)


def _inverse_from(factor: Floats) -> Floats:
    inverse = lapack.dpotri(factor)[0]
    # LAPACK fills the upper triangle alone.
    return np.asarray(np.where(np.tri(len(inverse), dtype=bool), inverse.T, inverse))


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve with an ordinary positive definite matrix."""
    return np.asarray(cho_solve(_cholesky(matrix), right, check_finite=False))


def invert(matrix: Floats) -> Floats:
    """Invert an ordinary positive definite matrix."""
    return _inverse_from(_cholesky(matrix)[0])


def _for_each_block(function: Callable[[Floats], Floats], blocks: Floats) -> Floats:
    """Apply one of numpy's matrix functions, which want the levels first."""
    return np.ascontiguousarray(np.moveaxis(function(np.moveaxis(blocks, -1, 0)), 0, -1))


def _inverse_cholesky(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)))


class Inverse:
    """The inverse of a positive definite arrowhead matrix. It is never written out.

    With the slopes G = B D⁻¹, it is S⁻¹ on the dense columns, −S⁻¹ G beside them, and D⁻¹ + Gᵀ S⁻¹ G on the levels.
    """

    def __init__(self, matrix: Arrowhead) -> None:
        self.matrix, self.partition = matrix, matrix.partition
        corner, border = matrix.corner, matrix.border
        self._inverse_blocks = _for_each_block(np.linalg.inv, matrix.blocks)
        self._correction = border[:0]
        if matrix.low_rank:
            dense, by_level = self.partition.split(np.array(matrix.low_rank))
            corner = corner + dense.T @ dense
            border = border + combined(dense.T, by_level)
            # By Woodbury's identity, D⁻¹ is the blocks' inverse less Σ f fᵀ over these vectors f.
            scaled = by_block(self._inverse_blocks, by_level)
            self._correction = combined(_inverse_cholesky(np.eye(len(scaled)) + inner(scaled, by_level)), scaled)
        self._slopes = self._among_levels(border)
        if self.partition.level_count:
            corner = corner + np.diag(_STEADYING * np.diag(corner)) - inner(self._slopes, border)
        self._factor = _cholesky(corner)

    def _among_levels(self, by_level: Floats) -> Floats:
        """Multiply by D⁻¹."""
        product = by_block(self._inverse_blocks, by_level)
        if len(self._correction):
            product -= combined(inner(by_level, self._correction), self._correction)
        return product

    def times(self, vectors: Floats) -> Floats:
        """Multiply (heads, width), or each of (vectors, heads, width), by the inverse."""
        dense, by_level = self.partition.split(vectors)
        reduced = dense - inner(by_level, self._slopes)
        solved = cho_solve(self._factor, reduced.T, check_finite=False).T
        return self.partition.join(solved, self._among_levels(by_level) - combined(solved, self._slopes))

    @cached_property
    def entries(self) -> Arrowhead:
        """The inverse without its entries between two levels. No single row's variance needs those."""
        corner = _inverse_from(self._factor[0])
        border = combined(-corner, self._slopes)
        blocks = self._inverse_blocks - products_by_level(self._correction, self._correction)
        return Arrowhead(self.partition, corner, border, blocks - products_by_level(border, self._slopes))

    def full(self) -> Floats:
        """Return the ordinary matrix, whose size is quadratic in the levels."""
        return invert(self.matrix.full()) if self.partition.level_count else self.entries.corner


def invert_gram(gram: Arrowhead) -> Inverse:
    """Invert Xᵀ W X for a projection. Every level has a column, so a slight ridge must hold the columns apart."""
    return Inverse(gram.plus_diagonal(_PROJECTION_RIDGE * gram.diagonal() + 1e-100))


class CholeskyFactor:
    """The lower factor R of a positive definite arrowhead matrix, with the levels first."""

    def __init__(self, matrix: Arrowhead) -> None:
        assert not matrix.low_rank
        self.partition = matrix.partition
        self.inverse_blocks = _for_each_block(_inverse_cholesky, matrix.blocks)
        self.border = by_block(self.inverse_blocks, matrix.border)
        schur = matrix.corner - inner(self.border, self.border)
        self._corner = cholesky(schur, lower=True, check_finite=False)

    def solve_corner(self, dense: Floats) -> Floats:
        """Apply the inverse of R's corner to (n), or to each of (vectors, n)."""
        return np.asarray(solve_triangular(self._corner, dense.T, lower=True, check_finite=False).T)

    def solve(self, vectors: Floats) -> Floats:
        """Multiply by R⁻¹. Vectors whose covariance is the matrix become uncorrelated, with a variance of 1."""
        dense, by_level = self.partition.split(vectors)
        by_level = by_block(self.inverse_blocks, by_level)
        return self.partition.join(self.solve_corner(dense - inner(by_level, self.border)), by_level)


def _square_roots(matrices: Floats, diagonal: Floats | None = None) -> Floats:
    """Return an R with R Rᵀ equal to each positive semidefinite matrix.

    Rounding errors are judged against the matrix's diagonal, or against the `diagonal` that it was reduced from.
    """
    if diagonal is None:
        diagonal = matrices.diagonal(axis1=-2, axis2=-1)
    scale = np.sqrt(np.maximum(diagonal, 1e-200))[..., None]
    values, vectors = np.linalg.eigh(matrices / scale / scale.swapaxes(-1, -2))
    return np.asarray(scale * vectors * np.sqrt(np.maximum(values, _STEADYING))[..., None, :])


def normal_draws(covariance: Arrowhead, count: int, generator: np.random.Generator) -> Floats:
    """Draw (count, heads, width) from N(0, covariance), which may be singular."""
    roots = _for_each_block(_square_roots, covariance.blocks)
    border = by_block(_for_each_block(np.linalg.inv, roots), covariance.border)
    schur_root = _square_roots(covariance.corner - inner(border, border), covariance.corner.diagonal())

    for_levels = generator.standard_normal((count, *covariance.blocks.shape[1:]))
    dense = inner(for_levels, border) + generator.standard_normal((count, len(border))) @ schur_root.T
    draws = covariance.partition.join(dense, by_block(roots, for_levels))
    if covariance.low_rank:
        draws += combined(generator.standard_normal((count, len(covariance.low_rank))), np.array(covariance.low_rank))
    return draws
