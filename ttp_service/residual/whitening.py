"""Shapes a query so that a bound on each person's vector wastes little. All of this uses public data only."""

import numpy as np

from shared.parallel.peers import Peers
from shared.records import Floats
from ttp_service.sums.basis import Basis
from ttp_service.sums.layout import Layout

# The position of the intercept in a design, and of the constant coordinate in a whitened basis.
CONSTANT = 0
# The constant coordinate's share of a row's mean squared norm.
INTERCEPT_SHARE = 0.3
# Levels much thinner than this share of the rows get less of the norm: little can be learned of them anyway.
_THIN = 0.05
_FEW_PEOPLE = 10
_OUTLYING = 3


def whitening(layout: Layout) -> Basis:
    """Return a basis whose first coordinate is constant, and whose other dense ones are centred and uncorrelated.

    A large factor's levels are only scaled. Each has a small share of the rows, so centring would hardly change it.
    """
    gram = layout.gram(np.bincount(layout.cell) / layout.rows)
    mean = gram.corner[CONSTANT, 1:]
    covariance = gram.corner[1:, 1:] - np.outer(mean, mean)
    # Unlike eigenvectors, a Cholesky factor is unique, so sums stored with a fit mean the same on every replica.
    slopes = np.linalg.inv(np.linalg.cholesky(covariance + _THIN * np.eye(len(mean))))
    level_shares = gram.blocks[0, 0]
    scales = 1 / np.sqrt(level_shares + _THIN)
    total_variance = max(float(np.sum(slopes @ covariance * slopes) + level_shares @ scales**2), 1e-3)
    constant = np.sqrt(total_variance * INTERCEPT_SHARE / (1 - INTERCEPT_SHARE))
    constant_row = constant * np.eye(1, len(gram.corner))
    centred_rows = np.column_stack([-slopes @ mean, slopes])
    return Basis(gram.partition, np.vstack([constant_row, centred_rows]), scales)


def levelling(layout: Layout, basis: Basis) -> Floats:
    """Return row weights that pull long rows in to the median length. They depend on x̃ alone, so they bias nothing."""
    norms = layout.norms(basis)[layout.cell]
    return np.asarray(1 / np.maximum(norms / layout.peers.quantile(norms, 0.5), 1))


def outlier_bound(norms: Floats, peers: Peers) -> float:
    """Return a bound on one person's norm: the largest, but no more than three times the tenth largest."""
    top = peers.largest(norms, _FEW_PEOPLE)
    return max(float(min(top.max(), _OUTLYING * top.min())), 1e-100)


def shrinkage(norms: Floats, bound: float) -> Floats:
    """Return min(1, bound / norm), the factor that brings each norm within the bound."""
    return np.asarray(bound / np.maximum(norms, bound))
