"""Bands of a design's numbers."""

import numpy as np

from shared.modelling.design import Design
from shared.records import Floats, Indices

_BANDS = 12
_MOST_BANDED = 12


def quantile_bands(values: Floats, bands: int) -> Indices:
    spread = values[:: max(1, len(values) // 20_000)]
    edges = np.unique(np.quantile(spread, np.arange(1, bands) / bands, method="lower"))
    return np.searchsorted(edges, values, side="left")


def with_bands(design: Design) -> Design:
    """Adds bands of each number, so that P(D given X̃) need not be linear in it."""
    if not 0 < len(design.numbers) <= _MOST_BANDED:
        return design
    bands = np.array([quantile_bands(values, _BANDS) for values in design.numbers], np.int16)
    sizes = design.sizes + [_BANDS] * len(bands)
    return Design(numbers=design.numbers, codes=np.vstack([design.codes, bands]), sizes=sizes)
