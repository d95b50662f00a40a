"""A charged price beside the prices that the claims support, on some rows and under some draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.pricing.draws import Drawn
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.segments import segments_of
from shared.modelling.design import distinct
from shared.records import Floats, Indices

# Where the fair price explains more of the vulnerability's variance than this, the two cannot be told apart.
_ENTANGLED = 0.9
# Beyond this multiple of the vulnerability, a likeness to it is no inference of cost but a loading.
MOST_HELD = 3.0
_TINY = 1e-24


def todays_price(priced: PricedBook, fair: Floats) -> Floats:
    """Per unit of exposure, at the total of `fair` within each level of the controls."""
    book, charged = priced.book, priced.book.current_premium()
    charged = priced.as_fitted.unaware if charged is None else charged
    cell: Indices = np.zeros(len(charged), np.intp)
    for factor in priced.rating.controls.values():
        codes, labels = segments_of(factor, book.table)
        cell = distinct(cell * len(labels) + codes)[1]
    target, total = (np.bincount(cell, book.v * price) for price in (fair, charged))
    return np.asarray(charged * np.divide(target, total, out=np.ones_like(total), where=total > 0)[cell])


@dataclass(frozen=True)
class Held:
    """Each is (2, draws): for the vulnerability's main effects, and for the rest of it."""

    # Its root mean square, and how much of that the price has.
    sizes: Floats
    amounts: Floats
    # (draws): the slope of the price on the fair one.
    slope: Floats


@dataclass(frozen=True)
class Prices:
    """Each is over its own mean, less 1. The weights add up to 1."""

    charged: Floats
    claim_rates: Floats
    drawn: Drawn
    weights: Floats

    def _relative(self, prices: Floats) -> Floats:
        return np.asarray(prices / (prices @ self.weights)[..., None] - 1)

    def mean(self, first: Floats, second: Floats) -> Floats:
        return np.asarray((first * second) @ self.weights)

    def _slope(self, values: Floats, on: Floats) -> Floats:
        return np.asarray((self.mean(values, on) / (self.mean(on, on) + _TINY))[:, None])

    @cached_property
    def price(self) -> Floats:
        return self._relative(self.charged)

    @cached_property
    def claims(self) -> Floats:
        return self._relative(self.claim_rates)

    @cached_property
    def fair(self) -> Floats:
        return self._relative(self.drawn.fair)

    @cached_property
    def vulnerability(self) -> Floats:
        assert self.drawn.mixture is not None
        return self._relative(self.drawn.mixture) - self.fair

    @cached_property
    def main(self) -> Floats:
        """t₁: the part of the vulnerability that a plain GLM has."""
        return self._relative(self.drawn.unaware) - self.fair

    @cached_property
    def _main_apart(self) -> Floats:
        return self.main - self._slope(self.main, self.fair) * self.fair

    @cached_property
    def rest(self) -> Floats:
        """t₂: the interactions that the groups make."""
        rest = self.vulnerability - self.main
        for other in (self.fair, self._main_apart):
            rest = rest - self._slope(rest, other) * other
        return rest

    @property
    def is_entangled(self) -> bool:
        apart, whole = (self.mean(each, each)[0] for each in (self._main_apart, self.main))
        return bool(apart < (1 - _ENTANGLED) * whole)

    def held(self, is_entangled: bool) -> Held:
        """In c = a + b · fair + γ₁ t₁ + γ₂ t₂, with b = 1 if the fair price and t₁ are entangled.

        Real interactions may lie along t₂ too, and linear heads lack them. So there c is held against the claims.
        """
        sizes = np.sqrt([self.mean(each, each) + _TINY for each in (self.main, self.rest)])
        main = self._slope(self.price - self.fair, self.main if is_entangled else self._main_apart)
        slope = np.ones(len(main)) if is_entangled else self._slope(self.price - main * self.main, self.fair)[:, 0]
        rest = (self.mean(self.price, self.rest) - slope * self.mean(self.claims, self.rest)) / sizes[
            1
        ] + slope * sizes[1]
        return Held(sizes, np.array([main[:, 0] * sizes[0], rest]), slope)

    def unexplained(self) -> Floats:
        """c − a − Σ w_d μ_d, at the nearest w ≥ 0 with Σ w ≤ 1, with c rescaled to the claims."""
        from scipy.optimize import nnls

        heads = np.moveaxis(self.drawn.best_estimates / (self.drawn.unaware @ self.weights)[:, None], 1, 0)
        heads = heads - (heads @ self.weights)[..., None]
        grams, crosses = heads * self.weights @ heads.swapaxes(1, 2), heads @ (self.weights * self.price)
        mixes = []
        for gram, cross in zip(grams, crosses, strict=True):
            root = np.linalg.cholesky(gram + (1e-10 * np.trace(gram) + _TINY) * np.eye(len(gram))).T
            target, firmly = np.linalg.solve(root.T, cross), 1e4 * np.abs(root).max()
            mix = nnls(root, target)[0]
            if mix.sum() > 1:
                mix = nnls(np.vstack([root, np.full(len(root), firmly)]), np.append(target, firmly))[0]
            mixes.append(mix)
        return np.asarray(self.price - np.einsum("rk,rkn->rn", np.array(mixes), heads))
