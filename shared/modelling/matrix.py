"""Products with a design, without ever building its one-hot matrix.

Small factors are bundled into one code per row. A cross product of two bundles is then one weighted
count over the rows, whatever the number of factors inside them.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from shared.modelling.design import Design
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

    def totals(self, values: Floats) -> Floats:
        return self.to_levels(np.bincount(self.codes, values, self.size).astype(float, copy=False))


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
        bundles.append(_Bundle(codes, prod(sizes), np.concatenate([level_columns[f] for f in group]), members))
    return bundles


class Matrix:
    def __init__(self, design: Design) -> None:
        self.width = design.width
        self._dense = np.vstack([np.ones(design.rows), design.numbers])
        self._bundles = _bundles(design)

    def times(self, coefficients: Floats) -> Floats:
        """(m, width) to (m, rows)."""
        total = coefficients[:, : len(self._dense)] @ self._dense
        for bundle in self._bundles:
            total += bundle.to_codes(coefficients[:, bundle.columns]).take(bundle.codes, axis=1)
        return total

    def totals(self, values: Floats) -> Floats:
        """(m, rows) to (m, width)."""
        result = np.empty((len(values), self.width))
        result[:, : len(self._dense)] = values @ self._dense.T
        for bundle in self._bundles:
            result[:, bundle.columns] = [bundle.totals(row) for row in values]
        return result

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(w) X."""
        dense = len(self._dense)
        gram = np.zeros((self.width, self.width))
        weighted = self._dense * weights
        gram[:dense, :dense] = weighted @ self._dense.T
        for index, bundle in enumerate(self._bundles):
            by_code = np.array([np.bincount(bundle.codes, row, bundle.size) for row in weighted], float)
            gram[:dense, bundle.columns] = bundle.to_levels(by_code)
            gram[bundle.columns, :dense] = gram[:dense, bundle.columns].T
            if bundle.members is None:
                gram[bundle.columns, bundle.columns] = by_code[0]
            else:
                gram[np.ix_(bundle.columns, bundle.columns)] = bundle.members.T * by_code[0] @ bundle.members
            for other in self._bundles[:index]:
                pairs = np.bincount(bundle.codes * other.size + other.codes, weights, bundle.size * other.size)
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
        dense = len(self._dense)
        total: Floats = np.einsum("jn,jn->n", middle[:dense, :dense] @ self._dense, self._dense)
        for index, bundle in enumerate(self._bundles):
            edge = bundle.to_codes(middle[:dense, bundle.columns]).take(bundle.codes, axis=1)
            total += 2 * np.einsum("jn,jn->n", edge, self._dense)
            for other in self._bundles[: index + 1]:
                table = other.to_codes(bundle.to_codes(middle[np.ix_(other.columns, bundle.columns)]).T)
                total += (1 if other is bundle else 2) * table[bundle.codes, other.codes]
        return total
