"""Solves with an arrowhead matrix by eliminating the large factor's levels first, which takes linear time.

With A the corner, B the border and D the levels' part, what is left for the dense columns is the Schur complement
S = A − B D⁻¹ Bᵀ. Without a large factor, all of this is the ordinary Cholesky method on A.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular

from shared.caching import cached_property
from shared.design.arrowhead import Arrowhead, by_block, combined, flat, inner, products_by_level
from shared.records import Floats

# Only a ridge holds collinear columns apart, and rounding can swamp it. So the diagonal is raised by this share.
_STEADYING = 1e-12
_PROJECTION_RIDGE = 1e-7
_CHUNK_VALUES = 1 << 21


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

    The low-rank vectors U join the dense columns as further unknowns u = U x. Once the levels are eliminated, what is
    left for both is a small system with the matrix

        | S    Cᵀ |        C = U_dense − U_levels D⁻¹ Bᵀ
        | C   −N  |        N = I + U_levels D⁻¹ U_levelsᵀ

    Eliminating u as well leaves S + Cᵀ N⁻¹ C for the dense columns.
    """

    def __init__(self, matrix: Arrowhead) -> None:
        self.matrix, self.partition = matrix, matrix.partition
        if not self.partition.level_count:
            self._factor = _cholesky(matrix.corner)
            return
        inverse_roots = _for_each_block(_inverse_cholesky, matrix.blocks)
        self._inverse_blocks = products_by_level(inverse_roots, inverse_roots)
        products = np.zeros(1)
        for levels, coupling in self._couplings():
            scaled = flat(by_block(inverse_roots[..., levels], coupling))
            products = products + scaled @ scaled.T

        size = len(matrix.corner)
        on_dense = [self.partition.split(vectors)[0] for vectors in matrix.low_rank]
        crossed = np.vstack([np.empty((0, size)), *on_dense]) - products[size:, :size]
        self._inverse_of_low_rank = np.linalg.inv(np.eye(len(crossed)) + products[size:, size:])
        self._low_rank_slopes = self._inverse_of_low_rank @ crossed
        steadied = matrix.corner + np.diag(_STEADYING * matrix.corner.diagonal())
        self._factor = _cholesky(steadied - products[:size, :size] + crossed.T @ self._low_rank_slopes)

    def _couplings(self) -> Iterator[tuple[slice, Floats]]:
        """Yield B over U_levels for a few levels at a time, so that no copy of the whole is ever made."""
        parts = [self.matrix.border, *(vectors[..., self.partition.levels] for vectors in self.matrix.low_rank)]
        step = max(_CHUNK_VALUES // (sum(map(len, parts)) * self.matrix.heads), 1)
        for start in range(0, self.partition.level_count, step):
            levels = slice(start, start + step)
            yield levels, np.concatenate([part[..., levels] for part in parts])

    def _solve_corner(self, dense: Floats) -> Floats:
        return np.asarray(cho_solve(self._factor, dense.T, check_finite=False).T)

    @cached_property
    def _small_inverse(self) -> Floats:
        """The inverse of the small system."""
        corner = _inverse_from(self._factor[0])
        crossed = self._low_rank_slopes @ corner
        return np.block([[corner, crossed.T], [crossed, crossed @ self._low_rank_slopes.T - self._inverse_of_low_rank]])

    def times(self, vectors: Floats) -> Floats:
        """Multiply (heads, width), or each of (vectors, heads, width), by the inverse."""
        dense, by_level = self.partition.split(vectors)
        if not self.partition.level_count:
            return self._solve_corner(dense).reshape(vectors.shape)
        alone = by_block(self._inverse_blocks, by_level)
        coupled = sum((inner(alone[..., levels], coupling) for levels, coupling in self._couplings()), np.zeros(1))
        for_dense, for_low_rank = np.split(coupled, [dense.shape[-1]], axis=-1)

        solved = self._solve_corner(dense - for_dense - for_low_rank @ self._low_rank_slopes)
        low_rank = solved @ self._low_rank_slopes.T + for_low_rank @ self._inverse_of_low_rank
        unknowns = np.concatenate([solved, low_rank], axis=-1)
        for levels, coupling in self._couplings():
            alone[..., levels] -= by_block(self._inverse_blocks[..., levels], combined(unknowns, coupling))
        return self.partition.join(solved, alone)

    @cached_property
    def entries(self) -> Arrowhead:
        """The inverse without its entries between two levels. No single row's variance needs those."""
        if not self.partition.level_count:
            return replace(self.matrix, corner=_inverse_from(self._factor[0]))
        size = len(self.matrix.corner)
        border, blocks = np.empty(self.matrix.border.shape), self._inverse_blocks.copy()
        for levels, coupling in self._couplings():
            slopes = by_block(self._inverse_blocks[..., levels], coupling)
            spread = combined(self._small_inverse, slopes)
            border[..., levels] = -spread[:size]
            blocks[..., levels] += products_by_level(spread, slopes)
        return Arrowhead(self.partition, self._small_inverse[:size, :size], border, blocks)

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
    for vectors in covariance.low_rank:
        draws += combined(generator.standard_normal((count, len(vectors))), vectors)
    return draws
