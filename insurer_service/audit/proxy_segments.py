"""Breaks the proxy part of a price down by rating factor and by level."""

from typing import Any

import numpy as np
from scipy import sparse

from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.sizes import size_interval
from insurer_service.pricing.draws import ESTIMATE
from insurer_service.pricing.groups import intervals
from insurer_service.pricing.segments import SMALLEST_SEGMENT, segments_of
from shared.records import Floats

_NAMED_SEGMENTS = 5
_COVERED = 0.99


def _effect(segment: dict[str, Any]) -> float:
    return float(segment["proxy_effect"]["estimate"])


def by_segment(audited: AuditedPrice, on_all: Floats, on_sample: Floats) -> dict[str, list[dict[str, Any]]]:
    """Return the proxy part's size along each factor, and the segments that it raises and lowers most.

    `on_all` is its estimate for every row, and `on_sample` is (1 + draws, sampled rows).
    """
    priced, weights = audited.priced, audited.on_all.weights
    factors: list[dict[str, Any]] = []
    segments: list[dict[str, Any]] = []
    for name, factor in priced.rating.factors.items():
        codes, labels = segments_of(factor, priced.book.table)
        shares = np.bincount(codes, weights).astype(float)
        sample_codes = codes[audited.rows]
        counts = np.bincount(sample_codes)
        sampled_levels = np.flatnonzero(counts)

        averaging = sparse.csr_array((1 / counts[sample_codes], (np.arange(len(sample_codes)), sample_codes)))
        means = on_sample @ averaging[:, sampled_levels]
        # The sample gives only the errors. The estimate comes from every row.
        book_means = np.bincount(codes, weights * on_all) / np.maximum(shares, 1e-300)
        means += book_means[sampled_levels] - means[ESTIMATE]

        # The sample misses most levels of a large factor. It then speaks for those, by its own weights.
        is_covered = shares[sampled_levels].sum() > _COVERED
        level_weights = shares[sampled_levels] if is_covered else counts[sampled_levels] / counts.sum()
        mean_square = None if is_covered else float(book_means**2 @ shares)
        factors.append({"factor": name, "size": size_interval(means, level_weights, mean_square)})
        for code, effect in zip(sampled_levels, intervals(means), strict=True):
            share = float(shares[code])
            if effect and share >= SMALLEST_SEGMENT:
                segments.append({"factor": name, "label": labels[code], "share": share, "proxy_effect": effect})

    factors.sort(key=lambda factor: -factor["size"]["estimate"])
    segments.sort(key=_effect)
    highest = segments[::-1][:_NAMED_SEGMENTS]
    lowest = segments[:_NAMED_SEGMENTS]
    return {
        "factors": factors,
        "raised_most": [segment for segment in highest if _effect(segment) > 0],
        "lowered_most": [segment for segment in lowest if _effect(segment) < 0],
    }
