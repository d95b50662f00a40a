"""A charged price beside the prices that the claims support, on some rows and under some draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.pricing.draws import Drawn, estimates, sampled
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.segments import control_cells, evened_out
from shared.records import Floats, Indices

_TINY = 1e-24


def _as_charged(priced: PricedBook) -> Floats:
    """The premium charged today or the base price, per unit of exposure."""
    charged = priced.book.current_premium()
    return priced.as_fitted.unaware if charged is None else charged


def todays_price(priced: PricedBook, fair: Floats) -> Floats:
    """Per unit of exposure, at the total of `fair` within each level of the controls."""
    book, cells = priced.book, control_cells(list(priced.rating.controls.values()), priced.book.table)
    evened = evened_out(_as_charged(priced), fair, book.v, cells)
    return np.asarray(evened * (fair @ book.v / (evened @ book.v)))


@dataclass(frozen=True)
class Prices:
    """Each is over its own mean, less 1. The weights add up to 1."""

    charged: Floats
    claim_rates: Floats
    drawn: Drawn
    weights: Floats

    def relative(self, prices: Floats) -> Floats:
        return np.asarray(prices / (prices @ self.weights)[..., None] - 1)

    def mean(self, first: Floats, second: Floats) -> Floats:
        return np.asarray((first * second) @ self.weights)

    @property
    def groups(self) -> Floats:
        """p, as (levels, draws, rows). It is not scaled."""
        assert self.drawn.groups is not None
        return self.drawn.groups

    @cached_property
    def mixture(self) -> Floats:
        """Σ p μ, the unaware price with the interactions that the groups make. It is not scaled."""
        return np.asarray((self.groups * self.drawn.best_estimates).sum(axis=0))

    @cached_property
    def price(self) -> Floats:
        return self.relative(self.charged)

    @cached_property
    def claims(self) -> Floats:
        return self.relative(self.claim_rates)

    @cached_property
    def fair(self) -> Floats:
        return self.relative(self.drawn.fair)

    @cached_property
    def vulnerability(self) -> Floats:
        return self.relative(self.mixture) - self.fair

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


@dataclass(frozen=True)
class AuditedPrice:
    """Estimates come from every row, and their errors from all the draws on a sample of `rows`."""

    priced: PricedBook
    on_all: Prices
    on_sample: Prices
    rows: Indices

    @classmethod
    def of(cls, priced: PricedBook) -> "AuditedPrice":
        v, whole = priced.book.v, estimates(priced)
        rows, drawn = sampled(priced)
        charged = todays_price(priced, whole.fair[0])
        claim_rates = np.divide(priced.claims, v, out=np.zeros_like(v), where=v > 0)
        on_sample = Prices(charged[rows], claim_rates[rows], drawn, np.full(len(rows), 1 / len(rows)))
        return cls(priced, Prices(charged, claim_rates, whole, v / v.sum()), on_sample, rows)

    @property
    def as_charged(self) -> Floats:
        """In its own currency, and with its own level in each year."""
        return _as_charged(self.priced)
