"""The measures of a charged price c. docs/audit.md gives the formulas and their sources.

Each is taken on every row for its estimate, and on a sample of rows for how far each draw of the errors moves it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.audit.prices import MOST_HELD, Prices, todays_price
from insurer_service.audit.sizes import share_of_variance, size_interval
from insurer_service.pricing.draws import estimates, sampled
from insurer_service.pricing.groups import Interval, intervals
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.segments import SMALLEST_SEGMENT, segments_of
from shared.records import Floats

_NAMED_SEGMENTS = 5


class Measures:
    def __init__(self, priced: PricedBook) -> None:
        self._priced, v, whole = priced, priced.book.v, estimates(priced)
        self._rows, drawn = sampled(priced)
        charged, rates = (
            todays_price(priced, whole.fair[0]),
            np.divide(priced.claims, v, out=np.zeros_like(v), where=v > 0),
        )
        self._all = Prices(charged, rates, whole, v / v.sum())
        assert drawn.mixture is not None
        # A sample's own claims would be mostly noise, so there the model stands in for them.
        self._some = Prices(charged[self._rows], drawn.mixture[0], drawn, np.full(len(self._rows), 1 / len(self._rows)))

    def _size(self, on_all: Floats, on_some: Floats) -> Interval:
        return size_interval(on_some, self._some.weights, float(self._all.mean(on_all, on_all)[0]))

    def vulnerability(self) -> Interval:
        return self._size(self._all.vulnerability, self._some.vulnerability)

    def commercial_loading(self) -> Interval:
        return self._size(self._all.price - self._all.fair, self._some.price - self._some.fair)

    def proxy_discrimination(self) -> Interval | None:
        variance = float(self._all.mean(self._all.price, self._all.price))
        return share_of_variance(self._size(self._all.unexplained(), self._some.unexplained()), variance)

    def _claims_noise(self, draws: int) -> Floats:
        """Draws of the error in the claims' mean along t₂, clustered by person."""
        rest, residuals = self._all.rest[0], self._all.claims - (self._all.fair + self._all.vulnerability)[0]
        direction = self._all.weights * rest / np.sqrt(self._all.mean(rest, rest) + 1e-24)
        error = np.linalg.norm(np.bincount(self._priced.book.person, direction * residuals))
        return np.asarray(error * np.random.default_rng(self._priced.plan.spec.seed).standard_normal(draws))

    @cached_property
    def _held(self) -> tuple[Floats, Floats]:
        """(2, 1 + draws): how much of t₁ and of t₂ the price has, and their own sizes."""
        on_all, on_some = (prices.held(self._all.is_entangled) for prices in (self._all, self._some))
        # Noise in the vulnerability is also noise in the fair price, so it looks like a proxy. The draws show how much.
        centre = on_some.amounts[:, 1:].mean(axis=1, keepdims=True)
        found, errors = on_all.amounts - (centre - on_some.amounts[:, :1]), on_some.amounts[:, 1:] - centre
        errors[1] += on_all.slope * self._claims_noise(errors.shape[1])
        sizes = on_all.sizes * on_some.sizes / on_some.sizes[:, :1]
        return np.minimum(found + np.pad(errors, ((0, 0), (1, 0))), MOST_HELD * sizes), sizes

    def proxy_effect(self) -> Interval | None:
        """The size of γ₁ t₁ + γ₂ t₂. A part that the price leans against counts as none."""
        found, draws = self._held[0][:, 0], self._held[0][:, 1:]
        if not np.isfinite(self._held[0]).all():
            return None
        size = float(np.linalg.norm(np.maximum(found, 0)))
        error = Z * float((np.maximum(found, 0) @ draws).std()) / max(size, 1e-300)
        high = max(size + error, *(found + Z * draws.std(axis=1)).tolist())
        return {"estimate": size, "low": max(size - error, 0), "high": high}

    @property
    def _proxy_parts(self) -> tuple[Floats, Floats]:
        """γ₁ t₁ + γ₂ t₂: on every row, and with its draws on the sample."""
        amounts, sizes = self._held
        main, rest = ((amounts - np.minimum(amounts[:, :1], 0)) / sizes)[..., None]
        return (main[0] * self._all.main + rest[0] * self._all.rest)[0], main * self._some.main + rest * self._some.rest

    def carriers(self) -> dict[str, list[dict[str, Any]]]:
        """The proxy part of the price along each factor, and the segments where it is highest and lowest."""
        factors, segments = list[dict[str, Any]](), list[dict[str, Any]]()
        on_all, on_some = self._proxy_parts
        for name, factor in self._priced.rating.factors.items():
            codes, labels = segments_of(factor, self._priced.book.table)
            shares, counts = np.bincount(codes, self._all.weights).astype(float), np.bincount(codes[self._rows])
            used = np.flatnonzero(counts)
            means = on_some @ ((codes[self._rows, None] == used) / counts[used])
            means += np.bincount(codes, self._all.weights * on_all)[used] / shares[used] - means[0]
            factors.append({"factor": name, "size": size_interval(means, shares[used])})
            segments += [
                {"factor": name, "label": labels[code], "share": float(shares[code]), "proxy_effect": effect}
                for code, effect in zip(used, intervals(means), strict=True)
                if effect and shares[code] >= SMALLEST_SEGMENT
            ]
        segments.sort(key=lambda segment: segment["proxy_effect"]["estimate"])
        return {
            "factors": sorted(factors, key=lambda factor: -factor["size"]["estimate"]),
            "raised_most": [each for each in segments[::-1][:_NAMED_SEGMENTS] if each["proxy_effect"]["estimate"] > 0],
            "lowered_most": [each for each in segments[:_NAMED_SEGMENTS] if each["proxy_effect"]["estimate"] < 0],
        }
