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


def finer_propensities(banded: Floats, positions: Floats, exposure: Floats, measured: Floats, peers: Peers) -> Floats:
    """Return p_fine from the `banded` p. Both are (levels, rows).

    `positions` is u as (numbers, rows), and `measured` is each level's total of v · u. `exposure` is v times the
    chance of having a record.
    """
    levels, numbers = measured.shape
    if not numbers:
        return banded
    weighted = positions * exposure
    products = np.empty((levels, numbers, levels, numbers))
    for first, second in np.ndindex(levels, levels):
        covariance = banded[first] * ((first == second) - banded[second])
        products[first, :, second] = (weighted * covariance) @ positions.T
    products, expected, group_exposure = peers.total((products, banded @ weighted.T, banded @ exposure))

    excess = measured - expected
    # Whether someone has a record may depend on their position too. That moves every level alike.
    excess -= np.outer(group_exposure / group_exposure.sum(), excess.sum(axis=0))
    jacobian = products.reshape(excess.size, -1)
    jacobian += (_RIDGE * np.trace(jacobian) + 1e-100) * np.eye(excess.size)
    slopes = np.linalg.solve(jacobian, excess.ravel()).reshape(excess.shape)

    shifts = slopes @ positions
    finer = banded * (1 + shifts - (banded * shifts).sum(axis=0))
    np.maximum(finer, _LEAST_CHANCE * banded, out=finer)
    return np.asarray(finer / finer.sum(axis=0))
