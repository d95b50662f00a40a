"""Products with a design, without ever building its one-hot matrix.

Small factors are bundled into one code per row. A cross product of two bundles is then one weighted
count over the rows, whatever the number of factors inside them.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from shared.design.design import Design
from shared.records import Floats, Indices

# A pair's table of counts has up to this squared entries, and should stay in cache.
_BUNDLE_LEVELS = 256


@dataclass(frozen=True)
class _Bundle:
    codes: Indices
    size: int
    columns: Indices
    # (size, len(columns)): the levels that each bundled code stands for. None for a lone factor.
    members: Floats | None

    def to_levels(self, by_code: Floats) -> Floats:
        return by_code if self.members is None else by_code @ self.members

    def to_codes(self, by_level: Floats) -> Floats:
        return by_level if self.members is None else by_level @ self.members.T


def _bundles(design: Design) -> list[_Bundle]:
    groups: list[list[int]] = []
    for factor in sorted(range(len(design.sizes)), key=lambda f: -design.sizes[f]):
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
                np.concatenate([level_columns[f] for f in group]),
                members,
            )
        )
    return bundles


class Matrix:
    def __init__(self, design: Design) -> None:
        self.width = design.width
        self._numbers, self._bundles = design.numbers, _bundles(design)

    @property
    def _dense(self) -> Floats:
        """Built for each product, since a large book's matrices all stay in memory."""
        return np.vstack([np.ones(self._numbers.shape[1]), self._numbers])

    def times(self, coefficients: Floats) -> Floats:
        """(m, width) to (m, rows)."""
        total = coefficients[:, 1 : 1 + len(self._numbers)] @ self._numbers + coefficients[:, :1]
        for bundle in self._bundles:
            total += bundle.to_codes(coefficients[:, bundle.columns]).take(bundle.codes, axis=1)
        return total

    def totals(self, values: Floats) -> Floats:
        """(m, rows) to (m, width)."""
        result = np.empty((len(values), self.width))
        result[:, 0], result[:, 1 : 1 + len(self._numbers)] = values.sum(axis=1), values @ self._numbers.T
        for bundle in self._bundles:
            codes = bundle.codes.astype(np.intp)
            result[:, bundle.columns] = bundle.to_levels(
                np.array([np.bincount(codes, row, bundle.size) for row in values], float)
            )
        return result

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X."""
        numbers, codes = self._dense, [bundle.codes.astype(np.intp) for bundle in self._bundles]
        dense, weighted = len(numbers), numbers * weights
        gram = np.zeros((self.width, self.width))
        gram[:dense, :dense] = weighted @ numbers.T
        for index, bundle in enumerate(self._bundles):
            by_code = np.array([np.bincount(codes[index], row, bundle.size) for row in weighted], float)
            gram[:dense, bundle.columns] = bundle.to_levels(by_code)
            gram[bundle.columns, :dense] = gram[:dense, bundle.columns].T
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

    def joint_gram(self, left: Floats, right: Floats) -> Floats:
        """The symmetric matrix whose block (k, l) has the weights Σ_s left[s, k] · right[s, l]."""
        count, width = left.shape[1], self.width
        joint = np.empty((count, width, count, width))
        for first in range(count):
            for second in range(first + 1):
                weights = np.einsum("sn,sn->n", left[:, first], right[:, second])
                joint[first, :, second] = joint[second, :, first] = self.gram(weights)
        return joint.reshape(count * width, count * width)

    def quadratic_form(self, middle: Floats) -> Floats:
        """xᵀ · middle · x for each row, with `middle` symmetric."""
        numbers, codes = self._dense, [bundle.codes.astype(np.intp) for bundle in self._bundles]
        dense = len(numbers)
        linear, total = middle[:dense, :dense] @ numbers, np.zeros(numbers.shape[1])
        for index, bundle in enumerate(self._bundles):
            linear += bundle.to_codes(2 * middle[:dense, bundle.columns]).take(codes[index], axis=1)
            for other, others in zip(self._bundles[: index + 1], codes, strict=False):
                table = other.to_codes(bundle.to_codes(middle[np.ix_(other.columns, bundle.columns)]).T)
                total += (
                    table.diagonal().take(others)
                    if other is bundle
                    else 2 * table.take(codes[index] * other.size + others)
                )
        return np.asarray(total + np.einsum("jn,jn->n", linear, numbers))
