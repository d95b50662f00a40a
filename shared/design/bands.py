"""Bands of a design's numbers."""

import numpy as np

from shared.design.design import Design
from shared.records import Floats, Indices

_BANDS = 12
_MOST_BANDED = 12


def _quantile_edges(values: Floats, bands: int) -> Floats:
    spread = values[:: max(1, len(values) // 20_000)]
    return np.unique(np.quantile(spread, np.arange(1, bands) / bands, method="lower"))


def quantile_bands(values: Floats, bands: int, sample: Floats | None = None) -> Indices:
    return np.searchsorted(_quantile_edges(values if sample is None else sample, bands), values, side="left")


def band_edges(design: Design) -> list[list[float]]:
    """For each number, or for none if they are many."""
    return [
        _quantile_edges(values, _BANDS).tolist() for values in design.numbers if len(design.numbers) <= _MOST_BANDED
    ]


def with_bands(design: Design, edges: list[list[float]] | None = None) -> Design:
    """Adds bands of each number, so that P(D given X̃) need not be linear in it."""
    if not (edges := band_edges(design) if edges is None else edges):
        return design
    bands = np.array(
        [np.searchsorted(own, x, side="left") for own, x in zip(edges, design.numbers, strict=True)], np.int16
    )
    sizes = design.sizes + [_BANDS] * len(bands)
    return Design(numbers=design.numbers, codes=np.vstack([design.codes, bands]), sizes=sizes)
