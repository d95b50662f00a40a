"""Leverage: the part of a row's own fitted value that its own data decide. It is 1/m in a level of m rows."""

from dataclasses import dataclass

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.design import Design
from shared.parallel.blocks import Block, Terms, on_threads, quadratic_forms, split
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats, Indices

# A direction with less than this share of the largest one's weight is taken for none. Eliminating many levels
# leaves more rounding error.
_TOLERANCE = 1e-12
_TOLERANCE_AFTER_ELIMINATION = 1e-10


def gram_term(block: Block) -> Terms:
    """Xᵀ diag(w) X, with w the block's last array."""
    return (block.matrix.gram(block.data[-1]),)


@dataclass(frozen=True)
class Reduced:
    """A Gram matrix with the large factor's levels eliminated. It may be singular, and a level may have no rows."""

    # The Schur complement, with each column divided by its `scale`, which is its size before the elimination.
    complement: Floats
    scale: Floats
    # One over each level's weight, or zero; and each dense column's mean in each level.
    inverse_weights: Floats
    means: Floats

    @classmethod
    def of(cls, gram: Arrowhead) -> "Reduced":
        weights, totals = gram.blocks[0, 0], gram.border[:, 0]
        inverse_weights = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        means = totals * inverse_weights
        scale = np.sqrt(np.diag(gram.corner))
        scale[scale == 0] = 1
        return cls((gram.corner - means @ totals.T) / np.outer(scale, scale), scale, inverse_weights, means)


def generalised_inverse(gram: Arrowhead) -> Arrowhead:
    """Return a generalised inverse, without its entries between two levels of a large factor."""
    reduced = Reduced.of(gram)
    values, vectors = np.linalg.eigh(reduced.complement)
    tolerance = _TOLERANCE_AFTER_ELIMINATION if gram.partition.level_count else _TOLERANCE
    kept = values > tolerance * max(values[-1], 1)
    root = vectors[:, kept] / np.sqrt(values[kept]) / reduced.scale[:, None]
    corner = root @ root.T
    border = -corner @ reduced.means
    diagonal = reduced.inverse_weights - np.sum(border * reduced.means, axis=0)
    return Arrowhead(gram.partition, corner, border[:, None], diagonal[None, None])


def leverages(cells: Design, cell: Indices, weights: Floats, peers: Peers = ALONE) -> tuple[Floats, Arrowhead]:
    """Return each row's leverage, and the generalised inverse of the weighted Gram matrix."""
    blocks = split(cells, np.bincount(cell, weights, cells.rows).astype(float))
    (gram,) = peers.total(on_threads(blocks)(gram_term))
    inverse = generalised_inverse(gram)
    return weights * quadratic_forms([block.matrix for block in blocks], inverse)[cell], inverse
