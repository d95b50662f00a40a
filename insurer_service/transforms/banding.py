"""Bands learned from the claims."""

from itertools import pairwise

import numpy as np
import polars as pl

from shared.records import Floats, Indices
from shared.solver.families import Family

_CANDIDATES = 100
# In log-likelihood. The best of a hundred useless cuts gains about 3.
_WORTHWHILE = 5.0
# A factor with no effect on claims may still proxy the attribute, so no band may hold much more than this.
_WIDEST = 0.3


def _round_edge(below: float, at: float) -> float:
    """The roundest number in (below, at]."""
    for digits in range(1, 17):
        for edge in (float(f"{at:.{digits}g}"), float(f"{(below + at) / 2:.{digits}g}")):
            if below < edge <= at:
                return edge
    return at


def value_counts(values: Floats) -> tuple[Floats, Indices]:
    """As `np.unique` gives them, but by hashing, which is quicker on a rating factor's few values."""
    counted = pl.Series("value", values).value_counts().sort("value")
    return counted["value"].to_numpy(), counted["count"].to_numpy().astype(np.int64)


def fine_edges(known: Floats, most: int) -> list[float]:
    """Edges that ignore the claims: at every value if there are few, and otherwise at quantiles."""
    seen, counts = value_counts(known)
    return [float(edge) for edge in seen[_starts(counts, most)[1:]]]


def _starts(counts: Indices, most: int) -> Indices:
    """Where up to `most` runs of values, with about equally many rows, start."""
    if len(counts) <= most:
        return np.arange(len(counts))
    return np.unique(np.searchsorted(np.cumsum(counts), np.arange(most) * counts.sum() / most, "right"))


def learn_edges(values: Floats, y: Floats, v: Floats, family: Family, most: int, smallest: int) -> list[float]:
    """Splits where the deviance falls most while that is significant, then halves bands that are too wide."""
    seen, counts = value_counts(values)
    starts = _starts(counts, _CANDIDATES)
    candidate = np.searchsorted(seen[starts], values, side="right") - 1
    rows, claims, exposure = (np.append(0, np.cumsum(np.bincount(candidate, each))) for each in (None, y, v))
    rate = claims[-1] / exposure[-1]
    highest = 1 - 1e-9 if family.link == "logit" else np.inf
    typical = np.clip(np.array(rate), 1e-100, highest)
    dispersion = max(float(np.sum((y - rate * v) ** 2) / v.sum() / family.variance(typical)), 1e-200)

    def loss(start: np.ndarray | int, end: np.ndarray | int) -> Floats:
        total, weight = claims[end] - claims[start], np.maximum(exposure[end] - exposure[start], 1e-100)
        return family.loss(
            np.minimum(total, weight * highest), weight, np.clip(total / weight, 1e-9 * typical, highest)
        )

    def best_cut(start: int, end: int, by_claims: bool) -> tuple[float, int]:
        cuts = np.arange(start + 1, end)
        room = np.minimum(rows[cuts] - rows[start], rows[end] - rows[cuts])
        cuts, room = cuts[room >= smallest], room[room >= smallest]
        if not len(cuts):
            return 0, 0
        if not by_claims:
            return (rows[end] - rows[start]) / rows[-1], int(cuts[room.argmax()])
        gains = (loss(start, end) - loss(start, cuts) - loss(cuts, end)) / dispersion
        return float(gains.max()), int(cuts[gains.argmax()])

    bounds = [0, len(starts)]
    for by_claims, threshold, limit in ((True, _WORTHWHILE, max(2, most - 2)), (False, _WIDEST, most)):
        while len(bounds) <= limit:
            merit, cut = max(best_cut(start, end, by_claims) for start, end in pairwise(bounds))
            if merit <= threshold:
                break
            bounds = sorted([*bounds, cut])
    return [_round_edge(float(seen[starts[cut] - 1]), float(seen[starts[cut]])) for cut in bounds[1:-1]]
