"""How prices move from the old model to the new one. Every figure is weighted by exposure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.comparison.pair import Pair
from insurer_service.pricing.partly import read_leniently
from insurer_service.pricing.segments import SMALLEST_SEGMENT, shown_codes, shown_factor
from insurer_service.transforms.factors import Factor
from shared.records import Floats
from shared.tables.table import Table
from shared.tables.text import fold

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_THRESHOLDS = (0.05, 0.1, 0.2)
_HISTOGRAM_BARS = 24
_LISTED_SEGMENTS = 8
# A smaller change is rounding.
_NO_CHANGE = 1e-9


@dataclass(frozen=True)
class Moves:
    """Each array has the rows that both models price."""

    pair: Pair

    @cached_property
    def exposure(self) -> Floats:
        return self.pair.exposure[self.pair.is_compared]

    @cached_property
    def old(self) -> Floats:
        return self.pair.before.fair[self.pair.is_compared]

    @cached_property
    def new(self) -> Floats:
        return self.pair.after.fair[self.pair.is_compared]

    @cached_property
    def changes(self) -> Floats:
        return (self.new - self.old) / np.abs(self.old)

    def total(self) -> dict[str, float]:
        old, new = float(self.old @ self.exposure), float(self.new @ self.exposure)
        return {"old": old, "new": new, "change": (new - old) / abs(old)}

    def _share(self, rows: np.ndarray) -> float:
        return float(self.exposure[rows].sum() / self.exposure.sum())

    def share_beyond(self, threshold: float) -> float:
        """Return the share of the exposure whose price rises or falls by more than this."""
        return self._share(np.abs(self.changes) > threshold)

    def _quantiles(self, values: Floats, shares: tuple[float, ...]) -> list[float]:
        return list(np.quantile(values, shares, weights=self.exposure, method="inverted_cdf").tolist())

    def _histogram(self) -> dict[str, list[float]]:
        """The outer bars also hold the half percent of the exposure that moves furthest."""
        reach = 1.05 * max(self._quantiles(np.abs(self.changes), (0.995,))[0], 1e-4)
        clipped = np.clip(self.changes, -reach, reach)
        exposure, edges = np.histogram(clipped, _HISTOGRAM_BARS, (-reach, reach), weights=self.exposure)
        return {"edges": edges.tolist(), "shares": (exposure / exposure.sum()).tolist()}

    def spread(self) -> dict[str, Any]:
        quantiles = self._quantiles(self.changes, _QUANTILES)
        return {
            "quantiles": {f"{share:.0%}": change for share, change in zip(_QUANTILES, quantiles, strict=True)},
            "lowest": float(self.changes.min()),
            "highest": float(self.changes.max()),
            "share_paying_less": self._share(self.changes < -_NO_CHANGE),
            "share_paying_more": self._share(self.changes > _NO_CHANGE),
            "share_moving_beyond": {f"{threshold:.0%}": self.share_beyond(threshold) for threshold in _THRESHOLDS},
            "histogram": self._histogram(),
        }

    def _segments_of(self, factor: Factor, table: Table) -> list[dict[str, Any]]:
        values = read_leniently(factor, table).values[self.pair.is_compared]
        if not np.isfinite(values).any():
            return []
        shown = shown_factor(factor, values)
        codes = shown_codes(shown, values)
        shares = np.bincount(codes, self.exposure) / self.exposure.sum()
        old = np.bincount(codes, self.exposure * self.old)
        new = np.bincount(codes, self.exposure * self.new)
        labels = shown.labels
        return [
            {
                "factor": factor.name,
                "label": labels[code],
                "share": float(shares[code]),
                "change": float(new[code] / old[code] - 1),
            }
            for code in np.flatnonzero((shares >= SMALLEST_SEGMENT) & (old > 0))
        ]

    def segments(self) -> dict[str, list[dict[str, Any]]]:
        """Name the levels, of either model's factors, whose premium falls most and rises most."""
        factors: dict[str, tuple[Factor, Table]] = {}
        for priced in (self.pair.before, self.pair.after):
            factors |= {fold(name): (factor, priced.table) for name, factor in priced.rating.factors.items()}
        segments = [segment for factor, table in factors.values() for segment in self._segments_of(factor, table)]
        segments.sort(key=lambda segment: segment["change"])
        return {
            "falling_most": [each for each in segments[:_LISTED_SEGMENTS] if each["change"] < -_NO_CHANGE],
            "rising_most": [each for each in segments[::-1][:_LISTED_SEGMENTS] if each["change"] > _NO_CHANGE],
        }
