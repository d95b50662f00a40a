"""A fit is a sum over blocks of rows. Where the blocks live is the only thing a cluster changes."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from shared.modelling.design import Design
from shared.modelling.matrix import Matrix
from shared.records import Floats

_BLOCK_ROWS = 50_000
_THREADS = ThreadPoolExecutor(min(8, os.cpu_count() or 1))


@dataclass(frozen=True)
class Block:
    matrix: Matrix
    data: tuple[Floats, ...]


Terms = tuple[Any, ...]
# Adds up function(block, *arguments) over the blocks, always in the same order.
Summation = Callable[..., Terms]
Backend = Callable[[Sequence[Block]], Summation]


def row_blocks(rows: int) -> list[slice]:
    count = -(-rows // _BLOCK_ROWS)
    bounds = [rows * index // count for index in range(count + 1)]
    return list(map(slice, bounds, bounds[1:]))


def split(design: Design, *data: Floats) -> list[Block]:
    """Equal blocks. Each array of `data` has the rows on its last axis."""

    def block(rows: slice) -> Block:
        return Block(Matrix(design.take(rows)), tuple(array[..., rows] for array in data))

    return list(_THREADS.map(block, row_blocks(design.rows)))


def add_up(terms: Iterable[Terms]) -> Terms:
    total: Terms = ()
    for term in terms:
        total = tuple(a + b for a, b in zip(total, term, strict=True)) if total else term
    return total


def on_threads(blocks: Sequence[Block]) -> Summation:
    def summation(function: Callable[..., Terms], *arguments: object) -> Terms:
        if len(blocks) == 1:
            return function(blocks[0], *arguments)
        return add_up(_THREADS.map(lambda block: function(block, *arguments), blocks))

    return summation
