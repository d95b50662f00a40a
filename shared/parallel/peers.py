"""Totals over a book whose people are dealt out among several peers.

Every peer runs the same code on its own rows, and calls these methods where that code needs the whole book. So all
must make the same calls in the same order: no call may depend on a peer's own rows. A book in one process is `ALONE`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, TypeVar, cast

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.design import Design, largest
from shared.records import Flags, Floats, Indices

Value = TypeVar("Value")
# From how to combine the peers' values, and this peer's, to the combination.
Exchange = Callable[[str, Any], Any]

_SIGN = np.uint64(1 << 63)
_DIGITS = np.arange(256, dtype=np.uint64)


def combine(how: str, values: list[Any]) -> Any:
    if isinstance(values[0], tuple):
        return tuple(combine(how, list(each)) for each in zip(*values, strict=True))
    if isinstance(values[0], Arrowhead):
        return reduce(add, values)
    if how == "joined":
        return np.concatenate(values, axis=-1)
    return np.sum(values, axis=0) if how == "total" else np.max(values, axis=0)


@dataclass(frozen=True)
class Peers:
    exchange: Exchange | None = None
    number: int = 0
    # Where this peer's rows stand in the whole book.
    positions: Indices | None = None

    def _ask(self, how: str, value: Value) -> Value:
        return cast(Value, self.exchange(how, value)) if self.exchange else value

    def total(self, value: Value) -> Value:
        """Of a number, an array, an arrowhead matrix, or a tuple of those."""
        return self._ask("total", value)

    def highest(self, value: Value) -> Value:
        return self._ask("highest", value)

    def joined(self, value: Value) -> Value:
        """Side by side on the last axis. It is for small samples."""
        return self._ask("joined", value)

    def joined_rows(self, design: Design) -> Design:
        numbers, codes = self.joined((design.numbers, design.codes))
        return Design(numbers=numbers, codes=codes, sizes=design.sizes)

    def sum(self, values: Floats | Flags) -> float:
        return float(self.total(values.sum()))

    def mean(self, values: Floats | Flags) -> float:
        total, count = self.total((values.sum(), len(values)))
        return float(total / count)

    def any(self, flags: Flags | bool) -> bool:
        return bool(self.highest(np.any(flags)))

    def all(self, flags: Flags | bool) -> bool:
        return not self.any(not np.all(flags))

    def extremes(self, values: Floats) -> tuple[float, float]:
        low, high = self.highest((-values.min(initial=np.inf), values.max(initial=-np.inf)))
        return -float(low), float(high)

    def largest(self, values: Floats, count: int) -> Floats:
        return largest(self.joined(largest(values, count)), count)

    def top(self, values: Floats, count: int) -> Indices:
        """Which of this peer's values are among the largest of all."""
        own = np.argsort(values)[-count:]
        found, peer, place = self.joined((values[own], np.full(len(own), self.number), own))
        best = np.argsort(found, kind="stable")[-count:]
        return np.asarray(place[best][peer[best] == self.number])

    def from_top(self, values: Floats, ranks: Indices) -> Floats:
        """Rank 0 is the largest."""
        if not self.exchange:
            return np.sort(largest(values, int(ranks.max(initial=0)) + 1))[::-1][ranks]
        return -self._ranked(-values, ranks)

    def quantile(self, values: Floats, share: float) -> float:
        if not self.exchange:
            return float(np.quantile(values, share))
        place = share * (self.total(len(values)) - 1)
        below, above = self._ranked(values, np.array([np.floor(place), np.ceil(place)], int))
        return float(below + (above - below) * (place % 1))

    def _ranked(self, values: Floats, ranks: Indices) -> Floats:
        """Exactly, a byte at a time, from counts alone. With these bits flipped, floats sort as whole numbers."""
        bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
        keys, found = np.sort(np.where(bits & _SIGN, ~bits, bits | _SIGN)), np.zeros(len(ranks), np.uint64)
        for shift in range(56, -1, -8):
            probes = found[:, None] + (_DIGITS << np.uint64(shift))
            below = self.total(keys.searchsorted(probes))
            found = probes[np.arange(len(ranks)), (below <= ranks[:, None]).sum(axis=1) - 1]
        return np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64)


ALONE = Peers()
