"""Leverage: the part of a row's own fitted value that its own data decide. It is 1/m in a level of m rows."""

import numpy as np

from shared.design.design import Design
from shared.parallel.blocks import Block, Terms, on_threads, quadratic_forms, split
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats, Indices


def gram_term(block: Block) -> Terms:
    """Xᵀ diag(w) X, with w the block's last array."""
    return (block.matrix.gram(block.data[-1]),)


def leverages(cells: Design, cell: Indices, weights: Floats, peers: Peers = ALONE) -> tuple[Floats, Floats]:
    """Each row's leverage, and the pseudo-inverse of the weighted Gram matrix."""
    blocks = split(cells, np.bincount(cell, weights, cells.rows).astype(float))
    (gram,) = peers.total(on_threads(blocks)(gram_term))
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > 1e-12 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    inverse = root @ root.T
    return weights * quadratic_forms([block.matrix for block in blocks], inverse)[cell], inverse
