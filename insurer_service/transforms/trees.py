"""Boosted trees as look-up tables, evaluated with numpy alone.

A leaf is a box: a set of codes for each factor. So each factor's code allows some of a tree's leaves,
kept as bits, and a policy's leaf is the one bit that all its factors allow.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from operator import add

import numpy as np

from insurer_service.transforms.factors import Edges
from shared.design.design import Design, distinct_rows
from shared.records import Floats, Masks, Record, code_type

MOST_LEAVES = 32
_CHUNK_VALUES = 1 << 17


class Grid(Record):
    """How finely the trees see each factor: a number in bands of its own, then a code for empty cells."""

    # None for a factor with levels.
    edges: list[Edges | None]
    sizes: list[int]

    @cached_property
    def _edges(self) -> list[Floats | None]:
        return [None if edges is None else np.array(edges) for edges in self.edges]

    def encode(self, columns: Sequence[np.ndarray]) -> Design:
        codes = np.empty((len(columns), len(columns[0])), code_type(self.sizes))
        for index, (values, edges) in enumerate(zip(columns, self._edges, strict=True)):
            if edges is None:
                codes[index] = values
            else:
                codes[index] = np.where(np.isnan(values), len(edges) + 1, edges.searchsorted(values, side="right"))
        return Design(numbers=np.empty((0, codes.shape[1])), codes=codes, sizes=self.sizes)


class Trees(Record):
    grid: Grid
    # For each factor, (codes, trees).
    allowed: list[Masks]
    # (trees, MOST_LEAVES), on the link scale.
    leaves: Floats

    @cached_property
    def _first_leaves(self) -> np.ndarray:
        return np.arange(len(self.leaves)) * MOST_LEAVES

    def _sum(self, codes: np.ndarray) -> Floats:
        leaf = self.allowed[0].take(codes[0], axis=0)
        for table, column in zip(self.allowed[1:], codes[1:], strict=True):
            leaf &= table.take(column, axis=0)
        return self._leaf_sum(leaf)

    def _leaf_sum(self, leaf: Masks) -> Floats:
        leaf -= np.uint32(1)
        return np.asarray(self.leaves.take(np.bitwise_count(leaf) + self._first_leaves).sum(axis=1))

    @cached_property
    def _stacked(self) -> tuple[Masks, list[int]]:
        return np.vstack(self.allowed), list(accumulate(self.grid.sizes, initial=0))

    def score_one(self, values: list[float]) -> Floats:
        """For one policy, in a few array calls however many factors it has."""
        table, starts = self._stacked
        codes = (
            int(value) if edges is None else len(edges) + 1 if math.isnan(value) else bisect_right(edges, value)
            for value, edges in zip(values, self.grid.edges, strict=True)
        )
        return self._leaf_sum(np.bitwise_and.reduce(table.take(list(map(add, starts, codes)), axis=0), keepdims=True))

    def scores(self, encoded: Design) -> Floats:
        step = max(_CHUNK_VALUES // len(self.leaves), 1)
        if encoded.rows <= step:
            return self._sum(encoded.codes)
        cells, cell = distinct_rows(encoded)
        return np.concatenate([self._sum(cells.codes[:, at : at + step]) for at in range(0, cells.rows, step)])[cell]
