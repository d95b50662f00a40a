"""Which columns of a design are the levels of one large factor, such as the territory."""

from dataclasses import dataclass

import numpy as np

from shared.caching import cached_property
from shared.records import Floats, Indices

# A factor with more levels is large, if it also has more than half of the columns.
LARGE_FACTOR = 256


def large_factor(sizes: list[int], width: int) -> int | None:
    """Return the position of the factor whose levels are eliminated in every solve, if there is one."""
    largest = max(sizes, default=0)
    return sizes.index(largest) if largest > max(LARGE_FACTOR, width - largest) else None


@dataclass(frozen=True)
class Partition:
    """Splits a design's columns into the large factor's *levels* and the other, *dense* ones.

    Most designs have no large factor. Then there are no levels, and every column is dense.
    """

    width: int
    start: int = 0
    stop: int = 0

    @classmethod
    def of(cls, sizes: list[int], width: int) -> "Partition":
        """For a design whose last columns are the levels of factors with these sizes."""
        factor = large_factor(sizes, width)
        if factor is None:
            return cls(width)
        start = width - sum(sizes[factor:])
        return cls(width, start, start + sizes[factor])

    @property
    def levels(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def level_count(self) -> int:
        return self.stop - self.start

    @property
    def dense_count(self) -> int:
        return self.width - self.level_count

    @cached_property
    def dense(self) -> Indices:
        return np.concatenate([np.arange(self.start), np.arange(self.stop, self.width)])

    def among_dense(self, columns: Indices) -> Indices:
        """Return the positions of some dense columns among all the dense ones."""
        return np.where(columns < self.start, columns, columns - self.level_count)

    def split(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Turn (..., heads, width) into (..., heads · dense columns) and (..., heads, levels)."""
        dense = vectors[..., self.dense]
        return dense.reshape(*dense.shape[:-2], dense.shape[-2] * dense.shape[-1]), vectors[..., self.levels]

    def join(self, dense: Floats, by_level: Floats) -> Floats:
        """Undo `split`."""
        vectors = np.empty((*by_level.shape[:-1], self.width))
        vectors[..., self.dense] = dense.reshape(*by_level.shape[:-1], self.dense_count)
        vectors[..., self.levels] = by_level
        return vectors
