"""Rows as distinct rows and people, and the sums of products that estimators need of them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from shared.caching import cached_property
from shared.design.arrowhead import Arrowhead
from shared.design.bands import quantile_bands
from shared.design.design import Design, distinct, mixed, row_keys
from shared.design.matrix import Matrix
from shared.parallel.blocks import Block, Terms, block_size, on_threads, quadratic_forms, row_blocks, split
from shared.parallel.peers import ALONE, Peers
from shared.records import Flags, Floats, Indices
from ttp_service.sums.basis import Basis
from ttp_service.sums.sparse import as_arrowhead, sparse_rows

_CHUNK_VALUES = 1 << 22
_SAMPLED_CELLS = 39_999


def _gram(block: Block) -> Terms:
    return (block.matrix.gram(block.data[0]),)


def _totals(block: Block) -> Terms:
    return (block.matrix.totals(block.data[0]),)


@dataclass(frozen=True)
class Layout:
    # The distinct rows of a design; for each row, its position among them, and its person.
    cells: Design
    cell: Indices
    person: Indices
    peers: Peers = ALONE

    @cached_property
    def rows(self) -> int:
        """In the whole book."""
        return self.peers.total(len(self.cell))

    @cached_property
    def sampled_numbers(self) -> Design:
        """Of the cells with the lowest hashes, which are the same however the book is dealt out."""

        def lowest(keys: Indices, numbers: Floats) -> tuple[Indices, Floats]:
            some = distinct(keys)[0]
            if len(some) > _SAMPLED_CELLS:
                some = some[np.argpartition(keys[some], _SAMPLED_CELLS)[:_SAMPLED_CELLS]]
            return keys[some], numbers.take(some, axis=1)

        numbers = self.cells.numbers[:, :0]
        if len(numbers):
            numbers = lowest(*self.peers.joined(lowest(mixed(row_keys(self.cells)), self.cells.numbers)))[1]
        return Design(numbers=numbers, codes=np.empty((0, numbers.shape[1])), sizes=[])

    def factors(self) -> Iterator[tuple[Indices, int]]:
        """Each factor's codes by cell, and their count up to the highest in use. Numbers are cut into deciles."""
        numbers = zip(self.cells.numbers, self.sampled_numbers.numbers, strict=True)
        for codes in chain((quantile_bands(values, 10, sample) for values, sample in numbers), self.cells.codes):
            yield codes, int(self.peers.highest(codes.max(initial=0))) + 1

    @cached_property
    def _matrices(self) -> list[Matrix]:
        return [block.matrix for block in split(self.cells)]

    def blocks(self, *data: Floats) -> list[Block]:
        """Each array of `data` has the cells on its last axis."""
        spans = zip(self._matrices, row_blocks(self.cells.rows, block_size(self.cells)), strict=True)
        return [Block(matrix, tuple(array[..., rows] for array in data)) for matrix, rows in spans]

    def by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cell, values, self.cells.rows).astype(float, copy=False)

    def totals(self, by_cell: Floats) -> Floats:
        """Xᵀ w."""
        return np.asarray(self.peers.total(on_threads(self.blocks(by_cell[None]))(_totals)[0][0]))

    def gram(self, by_cell: Floats) -> Arrowhead:
        """Xᵀ diag(w) X."""
        return self.peers.total(self.own_gram(by_cell))

    def own_gram(self, by_cell: Floats) -> Arrowhead:
        gram: Arrowhead = on_threads(self.blocks(by_cell))(_gram)[0]
        return gram

    def quadratic_forms(self, middle: Arrowhead) -> Floats:
        """xᵀ · middle · x for each cell."""
        return quadratic_forms(self._matrices, middle)

    def norms(self, basis: Basis) -> Floats:
        """‖basis · x‖ for each cell."""
        if not self._last_norms or self._last_norms[0][0] is not basis:
            self._last_norms[:] = [(basis, np.sqrt(self.quadratic_forms(basis.squares()).clip(0)))]
        return self._last_norms[0][1]

    @cached_property
    def _last_norms(self) -> list[tuple[Basis, Floats]]:
        """A query asks for the same ones several times."""
        return []

    @cached_property
    def repeated(self) -> Flags:
        """Marks the rows of people who have several."""
        return np.asarray((np.bincount(self.person) > 1)[self.person])

    @cached_property
    def _repeater(self) -> Indices:
        """For each of those rows, a number that its person's rows share."""
        return distinct(self.person[self.repeated])[1]

    @cached_property
    def cluster(self) -> Indices:
        """As `_repeater`, but a person who moves counts once in each level of a large factor.

        That leaves a covariance nothing between two levels.
        """
        factor = self.cells.large_factor
        if factor is None:
            return self._repeater
        codes = self.cells.codes[factor].take(self.cell[self.repeated])
        return distinct(self._repeater * self.cells.sizes[factor] + codes)[1]

    def added_up(self, weights: Floats, owner: Indices) -> sparse.csr_array:
        """Add up weights of the repeated rows by their `owner`, as (owners, cells)."""
        shape = (int(owner.max()) + 1, self.cells.rows)
        return sparse.csr_array((weights, (owner, self.cell[self.repeated])), shape=shape)

    @cached_property
    def one_hot(self) -> sparse.csr_array:
        return sparse_rows(self.cells)

    def person_norms(self, weights: Floats, basis: Basis) -> Floats:
        """‖Σ weight · basis · x‖ over each person's rows. Zero for a number that no row has."""

        def norms_of(rows: sparse.csr_array) -> Floats:
            dense, by_level = basis.of_rows(rows)
            return np.asarray(np.sqrt(np.einsum("ij,ij->i", dense, dense) + by_level.power(2).sum(axis=1)))

        norms, by_cell = np.zeros(int(self.person.max()) + 1), self.norms(basis)
        for rows in row_blocks(len(weights)):
            norms[self.person[rows]] = np.abs(weights[rows]) * by_cell.take(self.cell[rows])
        if self.repeated.any():
            totals = self.added_up(weights[self.repeated], self._repeater) @ self.one_hot
            chunks = row_blocks(totals.shape[0], _CHUNK_VALUES // len(basis.mixing))
            whole = np.concatenate([norms_of(totals[chunk]) for chunk in chunks])
            norms[self.person[self.repeated]] = whole[self._repeater]
        return norms


class Squares:
    """Σ over people of f · t tᵀ, where t adds up weight · x over a person's rows."""

    def __init__(self, layout: Layout, weights: Floats) -> None:
        self._layout = layout
        squares = np.square(weights)
        squares[layout.repeated] = 0
        self._alone, self._totals = layout.by_cell(squares), []
        if layout.repeated.any():
            cluster = layout.cluster
            self._totals = [layout.added_up(weights[layout.repeated], cluster) @ layout.one_hot]
            self._averaging = layout.added_up(1 / np.bincount(cluster)[cluster], cluster)

    def blended(self, share: float, other: "Squares", other_share: float) -> "Squares":
        blend, pairs = copy(self), ((share, self), (other_share, other))
        blend._alone = share * self._alone + other_share * other._alone
        blend._totals = [totals * np.sqrt(weight) for weight, each in pairs for totals in each._totals]
        return blend

    def total(self, basis: Basis) -> float:
        """Σ ‖basis · t‖²."""
        return float(basis.around(self.gram(np.ones(self._layout.cells.rows))).diagonal().sum())

    def gram(self, factor: Floats) -> Arrowhead:
        """`factor` is f for each cell. A person in several cells gets their mean."""
        gram = self._layout.own_gram(self._alone * factor)
        for totals in self._totals:
            of_repeaters = totals.T @ totals.multiply((self._averaging @ factor)[:, None])
            gram += as_arrowhead(of_repeaters.tocsr(), gram.partition)
        return self._layout.peers.total(gram)
