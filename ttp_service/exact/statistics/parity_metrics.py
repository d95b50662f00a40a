"""Group-parity measures against the true attribute, computed from S.

Each is built from means by group, and each such mean is a ratio of totals Σ_i w_ik g_i, which have no
bias. Policies count once each, whatever their exposure, as is usual for these measures.
"""

from dataclasses import dataclass

import numpy as np

from shared.design.bands import quantile_bands
from shared.records import Floats, Indices
from ttp_service.exact.estimators.sample import Sample

_HGR_BANDS = 10
# A corrected group smaller than this is too noisy to compare, and too small to show.
_SMALLEST_GROUP = 20


@dataclass(frozen=True)
class Parity:
    p_rule: float
    disparate_impact: float
    # The gap in false-positive rates plus that in false-negative rates.
    disparate_mistreatment: float | None
    fairquant: float
    hgr: float


def claim_strata(sample: Sample) -> Indices:
    """0, 1 and 2 or more claims; for amounts, whether there was any."""
    if sample.family.name == "poisson":
        return np.minimum(np.ceil(sample.y), 2).astype(int)
    return (sample.y > 0).astype(int)


def _group_means(weights: Floats, values: Floats) -> Floats:
    sizes = weights.sum(axis=1)
    seen = sizes >= _SMALLEST_GROUP
    return np.asarray((weights @ values)[seen] / sizes[seen]) if seen.any() else np.array([values.mean()])


def hgr(weights: Floats, prices: Floats) -> float:
    """The maximal correlation between D and the price's decile: their table's second singular value."""
    band = quantile_bands(prices, _HGR_BANDS)
    table = np.array([np.bincount(band, row) for row in weights], float)
    table = table[table.sum(axis=1) >= _SMALLEST_GROUP][:, np.bincount(band) > 0]
    if min(table.shape) < 2:
        return 0.0
    expected = np.outer(table.sum(axis=1), np.maximum(table.sum(axis=0), 1)) / table.sum()
    return min(float(np.linalg.norm((table - expected) / np.sqrt(expected * table.sum()), 2)), 1.0)


def measure_parity(weights: Floats, prices: Floats, y: Floats, threshold: float) -> Parity:
    """`weights` is (levels, matched rows). A price above `threshold` counts as a positive decision."""
    flagged = (prices > threshold).astype(float)
    rates = np.clip(_group_means(weights, flagged), 0, 1)
    mistreatment = None
    if _SMALLEST_GROUP <= (y > 0).sum() <= len(y) - _SMALLEST_GROUP:
        by_outcome = (_group_means(weights[:, rows], flagged[rows]) for rows in (y > 0, y <= 0))
        mistreatment = float(sum(np.ptp(np.clip(means, 0, 1)) for means in by_outcome))
    return Parity(
        p_rule=float(rates.min() / rates.max()) if rates.max() > 0 else 1.0,
        disparate_impact=float(np.ptp(rates)),
        disparate_mistreatment=mistreatment,
        fairquant=float(np.abs(_group_means(weights, prices) - prices.mean()).mean()),
        hgr=hgr(weights, prices),
    )
