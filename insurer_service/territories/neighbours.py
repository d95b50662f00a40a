"""A sparse precision matrix for a field whose correlation is exp(−distance / range).

It is Vecchia's approximation. The points are put in a random order, and each is predicted from its few nearest among
the earlier ones. The early points lie far apart, so they carry the long-range part of the field.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shared.records import Floats, Indices

_NEIGHBOURS = 8
# Of this many nearest points, enough are nearly always earlier ones.
_CANDIDATES = 4 * _NEIGHBOURS
# Two areas may share one position, which would leave the second no variance of its own.
_NUGGET = 1e-3
_NONE = -1


def _earlier_neighbours(points: Floats) -> Indices:
    """Return each point's nearest earlier points, as (points, neighbours), padded with _NONE."""
    from scipy.spatial import KDTree

    found = np.full((len(points), _NEIGHBOURS), _NONE)
    stop = len(points)
    while stop > 1:
        # Among the first `stop` points, those of the second half find at least half of the others earlier.
        own = np.arange(stop // 2, stop)
        _, nearest = KDTree(points[:stop]).query(points[own], _CANDIDATES)
        is_earlier = nearest < own[:, None]
        chosen = np.argsort(~is_earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[own] = np.take_along_axis(np.where(is_earlier, nearest, _NONE), chosen, axis=1)
        stop //= 2
    return found


@dataclass(frozen=True)
class NeighbourGraph:
    # (points, 1 + neighbours): each point, and then its neighbours.
    members: Indices
    # Between those, as (points, 1 + neighbours, 1 + neighbours). Padding is infinitely far from the rest.
    distances: Floats

    @classmethod
    def of(cls, points: Floats) -> "NeighbourGraph":
        order = np.random.default_rng(0).permutation(len(points))
        neighbours = _earlier_neighbours(points[order])
        own = np.arange(len(points))[:, None]
        members = order[np.hstack([own, np.where(neighbours == _NONE, own, neighbours)])]
        distances = np.linalg.norm(points[members][:, :, None] - points[members][:, None], axis=-1)
        is_padding = np.pad(neighbours == _NONE, ((0, 0), (1, 0)))
        distances[(is_padding[:, :, None] | is_padding[:, None]) & ~np.eye(1 + _NEIGHBOURS, dtype=bool)] = np.inf
        return cls(members, distances)

    def precision_root(self, range_km: float) -> tuple[sparse.csr_array, float]:
        """Return U, where Uᵀ U is the inverse of the correlation matrix, and the log of that inverse's determinant.

        Row i of U is point i less its prediction from its neighbours, over that error's standard deviation.
        """
        correlations = np.exp(-self.distances / range_km) + _NUGGET * np.eye(1 + _NEIGHBOURS)
        with_own = correlations[:, 1:, 0]
        slopes = np.linalg.solve(correlations[:, 1:, 1:], with_own[..., None])[..., 0]
        variances = correlations[:, 0, 0] - np.sum(slopes * with_own, axis=1)
        entries = np.column_stack([np.ones(len(slopes)), -slopes]) / np.sqrt(variances)[:, None]
        rows = np.arange(len(entries)).repeat(1 + _NEIGHBOURS)
        root = sparse.csr_array((entries.ravel(), (rows, self.members.ravel())), shape=(len(entries),) * 2)
        return root, float(-np.log(variances).sum())
