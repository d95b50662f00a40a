"""Products with a design, without ever building its one-hot matrix.

Small factors are bundled into one code per row. A cross product of two bundles is then one weighted
count over the rows, whatever the number of factors inside them. A large factor stays apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.design import Design
from shared.records import Floats, Indices

# A pair's table of counts has up to this squared entries, and should stay in cache.
_BUNDLE_LEVELS = 256


@dataclass(frozen=True)
class _Bundle:
    codes: Indices
    size: int
    # Among the dense columns.
    columns: Indices
    # (size, len(columns)): the levels that each bundled code stands for. None for a lone factor.
    members: Floats | None

    def to_levels(self, by_code: Floats) -> Floats:
        return by_code if self.members is None else by_code @ self.members

    def to_codes(self, by_level: Floats) -> Floats:
        return by_level if self.members is None else by_level @ self.members.T


def _bundles(design: Design) -> list[_Bundle]:
    groups: list[list[int]] = []
    small = [factor for factor in range(len(design.sizes)) if factor != design.large_factor]
    for factor in sorted(small, key=lambda f: -design.sizes[f]):
        fitting = (g for g in groups if prod(design.sizes[f] for f in [*g, factor]) <= _BUNDLE_LEVELS)
        if (group := next(fitting, None)) is None:
            groups.append([factor])
        else:
            group.append(factor)
    level_columns = design.level_columns
    bundles = []
    for group in groups:
        sizes = [design.sizes[factor] for factor in group]
        codes = np.zeros(design.rows, np.intp)
        for factor, size in zip(group, sizes, strict=True):
            codes = codes * size + design.codes[factor]
        members = None
        if len(group) > 1:
            levels = np.unravel_index(np.arange(prod(sizes)), sizes)
            members = np.hstack([np.eye(size)[level] for size, level in zip(sizes, levels, strict=True)])
        bundles.append(
            _Bundle(
                codes.astype(np.min_scalar_type(prod(sizes) - 1)),
                prod(sizes),
                design.partition.among_dense(np.concatenate([level_columns[f] for f in group])),
                members,
            )
        )
    return bundles


@dataclass(frozen=True)
class _LargeFactor:
    """The products of a large factor's levels with the dense columns."""

    design: Design

    @property
    def codes(self) -> Indices:
        return np.asarray(self.design.codes[self.design.large_factor].astype(np.intp))

    def _small_factors(self) -> Iterator[tuple[Indices, slice]]:
        """Yield each row's place in a factor's part of the border, and that part's dense columns."""
        design, codes = self.design, self.codes
        start, levels = 1 + len(design.numbers), design.partition.level_count
        for factor, size in enumerate(design.sizes):
            if factor != design.large_factor:
                yield design.codes[factor].astype(np.intp) * levels + codes, slice(start, start + size)
                start += size

    def border(self, weights: Floats) -> Floats:
        """Return Σ w x in each level, as (dense columns, levels)."""
        partition, codes = self.design.partition, self.codes
        border = np.empty((partition.dense_count, partition.level_count))
        border[0] = np.bincount(codes, weights, partition.level_count)
        for row, values in enumerate(self.design.numbers, 1):
            border[row] = np.bincount(codes, weights * values, partition.level_count)
        for places, columns in self._small_factors():
            part = border[columns]
            part[:] = np.bincount(places, weights, part.size).reshape(part.shape)
        return border

    def quadratic_form(self, border: Floats, diagonal: Floats) -> Floats:
        """Return the terms of xᵀ M x that involve a row's level."""
        codes = self.codes
        crossed = border[0].take(codes)
        for row, values in enumerate(self.design.numbers, 1):
            crossed += border[row].take(codes) * values
        for places, columns in self._small_factors():
            crossed += border[columns].ravel().take(places)
        return np.asarray(2 * crossed + diagonal.take(codes))


class Matrix:
    def __init__(self, design: Design) -> None:
        self.width, self.partition = design.width, design.partition
        self._numbers, self._bundles = design.numbers, _bundles(design)
        self._large = _LargeFactor(design) if self.partition.level_count else None

    @property
    def _numbers_with_intercept(self) -> Floats:
        """Built for each product, since a large book's matrices all stay in memory."""
        return np.vstack([np.ones(self._numbers.shape[1]), self._numbers])

    def times(self, coefficients: Floats) -> Floats:
        """(m, width) to (m, rows)."""
        total = coefficients[:, 1 : 1 + len(self._numbers)] @ self._numbers + coefficients[:, :1]
        for bundle in self._bundles:
            total += bundle.to_codes(coefficients[:, self.partition.dense[bundle.columns]]).take(bundle.codes, axis=1)
        if self._large:
            total += coefficients.take(self.partition.start + self._large.codes, axis=1)
        return total

    def totals(self, values: Floats) -> Floats:
        """(m, rows) to (m, width)."""

        def by_code(codes: Indices, size: int) -> Floats:
            return np.array([np.bincount(codes, row, size) for row in values], float)

        result = np.empty((len(values), self.width))
        result[:, 0], result[:, 1 : 1 + len(self._numbers)] = values.sum(axis=1), values @ self._numbers.T
        for bundle in self._bundles:
            columns = self.partition.dense[bundle.columns]
            result[:, columns] = bundle.to_levels(by_code(bundle.codes.astype(np.intp), bundle.size))
        if self._large:
            result[:, self.partition.levels] = by_code(self._large.codes, self.partition.level_count)
        return result

    def _corner(self, weights: Floats) -> Floats:
        numbers, codes = self._numbers_with_intercept, [bundle.codes.astype(np.intp) for bundle in self._bundles]
        count, weighted = len(numbers), numbers * weights
        gram = np.zeros((self.partition.dense_count, self.partition.dense_count))
        gram[:count, :count] = weighted @ numbers.T
        for index, bundle in enumerate(self._bundles):
            by_code = np.array([np.bincount(codes[index], row, bundle.size) for row in weighted], float)
            gram[:count, bundle.columns] = bundle.to_levels(by_code)
            gram[bundle.columns, :count] = gram[:count, bundle.columns].T
            if bundle.members is None:
                gram[bundle.columns, bundle.columns] = by_code[0]
            else:
                gram[np.ix_(bundle.columns, bundle.columns)] = bundle.members.T * by_code[0] @ bundle.members
            for other, others in zip(self._bundles[:index], codes, strict=False):
                pairs = np.bincount(codes[index] * other.size + others, weights, bundle.size * other.size)
                cross = bundle.to_levels(other.to_levels(pairs.reshape(bundle.size, -1).astype(float)).T)
                gram[np.ix_(other.columns, bundle.columns)] = cross
                gram[np.ix_(bundle.columns, other.columns)] = cross.T
        return gram

    def gram(self, weights: Floats) -> Arrowhead:
        """Return Xᵀ diag(w) X."""
        border = self._large.border(weights) if self._large else np.empty((self.partition.dense_count, 0))
        # A level's product with itself is its product with the intercept.
        return Arrowhead(self.partition, self._corner(weights), border[:, None], border[:1, None].copy())

    def joint_gram(self, left: Floats, right: Floats) -> Arrowhead:
        """Return the symmetric matrix whose part between heads k and l has the weights Σ_s left[s, k] · right[s, l]."""
        grams = []
        for first in range(left.shape[1]):
            weights = (np.einsum("sn,sn->n", left[:, first], right[:, second]) for second in range(first + 1))
            grams.append([self.gram(each) for each in weights])
        return Arrowhead.of_lower_triangle(grams)

    def quadratic_form(self, middle: Arrowhead) -> Floats:
        """Return xᵀ · middle · x for each row."""
        assert middle.heads == 1 and not middle.low_rank
        numbers, codes = self._numbers_with_intercept, [bundle.codes.astype(np.intp) for bundle in self._bundles]
        count, corner = len(numbers), middle.corner
        linear, total = corner[:count, :count] @ numbers, np.zeros(numbers.shape[1])
        for index, bundle in enumerate(self._bundles):
            linear += bundle.to_codes(2 * corner[:count, bundle.columns]).take(codes[index], axis=1)
            for other, others in zip(self._bundles[: index + 1], codes, strict=False):
                table = other.to_codes(bundle.to_codes(corner[np.ix_(other.columns, bundle.columns)]).T)
                total += (
                    table.diagonal().take(others)
                    if other is bundle
                    else 2 * table.take(codes[index] * other.size + others)
                )
        if self._large:
            total += self._large.quadratic_form(middle.border[:, 0], middle.blocks[0, 0])
        return np.asarray(total + np.einsum("jn,jn->n", linear, numbers))
