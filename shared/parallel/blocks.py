"""A fit is a sum over blocks of rows. Where the blocks live is the only thing a cluster changes."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.design import Design
from shared.design.matrix import Matrix
from shared.records import Floats

_BLOCK_ROWS = 50_000
_ROWS_PER_LEVEL = 8
_THREADS = ThreadPoolExecutor(min(8, os.cpu_count() or 1))


@dataclass(frozen=True)
class Block:
    matrix: Matrix
    data: tuple[Floats, ...]


Result = TypeVar("Result")
Terms = tuple[Any, ...]
# Adds up function(block, *arguments) over the blocks, always in the same order.
Summation = Callable[..., Terms]
Backend = Callable[[Sequence[Block]], Summation]


def row_blocks(rows: int, size: int = _BLOCK_ROWS) -> list[slice]:
    count = max(-(-rows // size), 1)
    bounds = [rows * index // count for index in range(count + 1)]
    return list(map(slice, bounds, bounds[1:]))


def on_blocks(function: Callable[[slice], Result], rows: int, size: int = _BLOCK_ROWS) -> Iterator[Result]:
    """In order. Working on a block at a time keeps temporary arrays small, and uses every core."""
    blocks = row_blocks(rows, size)
    return _THREADS.map(function, blocks) if len(blocks) > 1 else map(function, blocks)


def by_blocks(function: Callable[[slice], Floats], rows: int, size: int = _BLOCK_ROWS) -> Floats:
    """`function` gives an array with a block's rows on its last axis. Those are put side by side."""
    first = function(slice(min(rows, 2)))
    whole = np.empty((*first.shape[:-1], rows), first.dtype)

    def fill(block: slice) -> None:
        whole[..., block] = function(block)

    deque(on_blocks(fill, rows, size), 0)
    return whole


def block_size(design: Design) -> int:
    """Each block has sums for every level of a large factor, so it needs several rows a level to be worth them."""
    return max(_BLOCK_ROWS, _ROWS_PER_LEVEL * design.partition.level_count)


def split(design: Design, *data: Floats) -> list[Block]:
    """Equal blocks. Each array of `data` has the rows on its last axis."""

    def block(rows: slice) -> Block:
        return Block(Matrix(design.take(rows)), tuple(array[..., rows] for array in data))

    return list(on_blocks(block, design.rows, block_size(design)))


def quadratic_forms(matrices: Sequence[Matrix], middle: Arrowhead) -> Floats:
    return np.concatenate(list(_THREADS.map(lambda matrix: matrix.quadratic_form(middle), matrices)))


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
