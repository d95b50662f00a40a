"""Symmetric matrices over a design's coefficients, stored in a size that is linear in the large factor's levels.

A row is in one level only, so Xᵀ W X has nothing between two levels of a factor. With the dense columns first,

    M = | corner   border |  + Σ u uᵀ
        | borderᵀ  blocks |

where `blocks` has one small block for each level. The few vectors u are `low_rank`. Without a large factor the matrix
is its corner alone. `shared/solver/elimination.py` inverts such a matrix.

A vector is (heads, width). Its part on the levels is (heads, levels), and every array below ends in those two axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shared.design.partition import Partition
from shared.records import Floats


def by_block(blocks: Floats, vectors: Floats) -> Floats:
    """Multiply each level's part of the vectors by that level's block."""
    return np.asarray(np.einsum("ijl,...jl->...il", blocks, vectors, order="C"))


def flat(by_level: Floats) -> Floats:
    """Turn (..., heads, levels) into (..., heads · levels)."""
    return by_level.reshape(*by_level.shape[:-2], by_level.shape[-2] * by_level.shape[-1])


def inner(vectors: Floats, others: Floats) -> Floats:
    """Return the inner products of (..., heads, levels) with (others, heads, levels), as (..., others)."""
    return flat(vectors) @ flat(others).T


def combined(weights: Floats, vectors: Floats) -> Floats:
    """Return the combinations of (vectors, heads, levels) with weights of (..., vectors)."""
    return (weights @ flat(vectors)).reshape(*weights.shape[:-1], *vectors.shape[1:])


def products_by_level(left: Floats, right: Floats) -> Floats:
    """Return the blocks of Σ left · rightᵀ, as (heads, heads, levels)."""
    return np.asarray(np.einsum("ril,rjl->ijl", left, right))


@dataclass(frozen=True)
class Arrowhead:
    partition: Partition
    # (n, n), where n is heads · dense columns.
    corner: Floats
    # (n, heads, levels)
    border: Floats
    # (heads, heads, levels)
    blocks: Floats
    # Each is (vectors, heads, width). They are never copied into one array, since they may be large.
    low_rank: tuple[Floats, ...] = ()

    @classmethod
    def block_diagonal(cls, partition: Partition, by_column: Floats) -> "Arrowhead":
        """Build a matrix with nothing between two columns, from their blocks as (heads, heads, width)."""
        heads, size = len(by_column), partition.dense_count
        corner = np.zeros((heads, size, heads, size))
        corner[:, np.arange(size), :, np.arange(size)] = np.moveaxis(by_column[..., partition.dense], -1, 0)
        border = np.broadcast_to(0.0, (heads * size, heads, partition.level_count))
        return cls(partition, corner.reshape(heads * size, -1), border, by_column[..., partition.levels].copy())

    @classmethod
    def of_lower_triangle(cls, grams: Sequence[Sequence["Arrowhead"]]) -> "Arrowhead":
        """Build a matrix for several heads. `grams[i][j]`, for j ≤ i, is the part between heads i and j."""
        heads, partition = len(grams), grams[0][0].partition
        if heads == 1:
            return grams[0][0]
        size, levels = partition.dense_count, partition.level_count
        corner = np.empty((heads, size, heads, size))
        border = np.empty((heads, size, heads, levels))
        blocks = np.empty((heads, heads, levels))
        for i, row in enumerate(grams):
            for j, gram in enumerate(row):
                corner[i, :, j] = corner[j, :, i] = gram.corner
                border[i, :, j] = border[j, :, i] = gram.border[:, 0]
                blocks[i, j] = blocks[j, i] = gram.blocks[0, 0]
        return cls(partition, corner.reshape(heads * size, -1), border.reshape(heads * size, heads, levels), blocks)

    @property
    def heads(self) -> int:
        return len(self.blocks)

    @property
    def _has_border(self) -> bool:
        """`block_diagonal` stores its border as a single zero, which costs neither memory nor time."""
        return any(self.border.strides)

    def __add__(self, other: "Arrowhead") -> "Arrowhead":
        border = self.border + other.border if other._has_border else self.border
        low_rank = self.low_rank + other.low_rank
        return Arrowhead(self.partition, self.corner + other.corner, border, self.blocks + other.blocks, low_rank)

    def __truediv__(self, divisor: float) -> "Arrowhead":
        parts = self.corner / divisor, self.border / divisor, self.blocks / divisor
        return Arrowhead(self.partition, *parts, tuple(vectors / np.sqrt(divisor) for vectors in self.low_rank))

    def plus_outer(self, vectors: Floats) -> "Arrowhead":
        """Add Σ u uᵀ over the vectors, which are (vectors, heads, width)."""
        dense, by_level = self.partition.split(vectors)
        if by_level.any():
            return replace(self, low_rank=(*self.low_rank, vectors))
        return replace(self, corner=self.corner + dense.T @ dense)

    def plus_diagonal(self, values: Floats | float) -> "Arrowhead":
        """Add one number to the whole diagonal, or one for each of (heads, width)."""
        dense, by_level = self.partition.split(np.broadcast_to(values, (self.heads, self.partition.width)))
        blocks = self.blocks + np.eye(self.heads)[..., None] * by_level
        return replace(self, corner=self.corner + np.diag(dense), blocks=blocks)

    def times(self, vectors: Floats) -> Floats:
        """Multiply each of (..., heads, width) by the matrix."""
        dense, by_level = self.partition.split(vectors)
        of_dense, of_levels = dense @ self.corner, by_block(self.blocks, by_level)
        if self._has_border:
            of_dense += inner(by_level, self.border)
            of_levels += combined(dense, self.border)
        product = self.partition.join(of_dense, of_levels)
        for low_rank in self.low_rank:
            product += combined(inner(vectors, low_rank), low_rank)
        return product

    def by_column(self) -> Floats:
        """Return each column's own block, as (heads, heads, width)."""
        heads, size = self.heads, self.partition.dense_count
        blocks = np.empty((heads, heads, self.partition.width))
        blocks[..., self.partition.dense] = self.corner.reshape(heads, size, heads, size).diagonal(axis1=1, axis2=3)
        blocks[..., self.partition.levels] = self.blocks
        for vectors in self.low_rank:
            blocks += products_by_level(vectors, vectors)
        return blocks

    def diagonal(self) -> Floats:
        """Return the diagonal, as (heads, width)."""
        return np.asarray(self.by_column().diagonal().T)

    def between(self, first: int, second: int) -> "Arrowhead":
        """Return the symmetric part of the matrix between two heads."""
        assert not self.low_rank
        heads, size, levels = self.heads, self.partition.dense_count, self.partition.level_count
        corner = self.corner.reshape(heads, size, heads, size)[first, :, second]
        border = self.border.reshape(heads, size, heads, levels)
        both_ways = border[first, :, second] + border[second, :, first]
        blocks = self.blocks[first, second][None, None]
        return Arrowhead(self.partition, (corner + corner.T) / 2, both_ways[:, None] / 2, blocks)

    def as_corner(self) -> "Arrowhead":
        """Return the same matrix with every column dense."""
        nothing = Arrowhead.block_diagonal(Partition(self.partition.width), np.zeros_like(self.by_column()))
        return replace(nothing, corner=self.full())

    def full(self) -> Floats:
        """Return the ordinary matrix, whose size is quadratic in the levels."""
        if not self.partition.level_count:
            return self.corner
        places = np.arange(self.heads * self.partition.width).reshape(self.heads, -1)
        dense, by_level = places[:, self.partition.dense].ravel(), places[:, self.partition.levels]
        matrix = np.zeros((places.size, places.size))
        matrix[np.ix_(dense, dense)] = self.corner
        matrix[np.ix_(dense, by_level.ravel())] = flat(self.border)
        matrix[np.ix_(by_level.ravel(), dense)] = flat(self.border).T
        matrix[by_level[:, None], by_level] = self.blocks
        for vectors in self.low_rank:
            matrix += flat(vectors).T @ flat(vectors)
        return matrix
