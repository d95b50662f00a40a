"""Lets p vary within the bands of a number, for an audit.

An audit compares people at the same age, and not only in the same band of ages. If the groups differ in age within
a band, they are less mixed than the banded p says, and every ratio would come out too near 1. So each row brings its
position u within its bands, and the logits get one slope θ on each position. To first order,

    p_fine = p + V θ u,    with V = diag(p) − p pᵀ,

and θ is solved from the measured sums of (ψ − p) · v · u.
"""

import numpy as np

from shared.parallel.peers import Peers
from shared.records import Floats

_RIDGE = 1e-6
_LEAST_CHANCE = 1e-4


def finer_groups(groups: Floats, positions: Floats, exposure: Floats, measured: Floats, peers: Peers) -> Floats:
    """`groups` is (levels, rows), `positions` is (numbers, rows), and `measured` is each level's total of v · u.

    `exposure` is v times the chance of having a record.
    """
    levels, numbers = measured.shape
    if not numbers:
        return groups
    weighted = positions * exposure
    products = np.empty((levels, numbers, levels, numbers))
    for first, second in np.ndindex(levels, levels):
        mixing = groups[first] * ((first == second) - groups[second])
        products[first, :, second] = (weighted * mixing) @ positions.T
    products, expected, by_level = peers.total((products, groups @ weighted.T, groups @ exposure))
    # Whether someone has a record may depend on their position too. That moves every level alike.
    excess = measured - expected
    excess -= np.outer(by_level / by_level.sum(), excess.sum(axis=0))
    slopes = products.reshape(excess.size, -1)
    slopes += (_RIDGE * np.trace(slopes) + 1e-100) * np.eye(excess.size)
    shifts = np.linalg.solve(slopes, excess.ravel()).reshape(excess.shape) @ positions
    finer = np.maximum(groups * (1 + shifts - (groups * shifts).sum(axis=0)), _LEAST_CHANCE * groups)
    return np.asarray(finer / finer.sum(axis=0))
