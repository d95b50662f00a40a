"""A charged price beside the prices that the claims support, on some rows and under some draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.pricing.draws import ESTIMATE, Drawn, estimates, sampled
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.segments import control_cells, evened_out
from shared.records import Floats, Indices

_TINY = 1e-24
# A row of this relative weight makes least squares keep to a constraint.
_CONSTRAINT_WEIGHT = 1e4


def _as_charged(priced: PricedBook) -> Floats:
    """Return the premium charged today, or else the base price, per unit of exposure."""
    charged = priced.book.current_premium()
    return priced.as_fitted.unaware if charged is None else charged


def todays_price(priced: PricedBook, fair: Floats) -> Floats:
    """Return the audited price per unit of exposure, at the total of `fair` within each level of the controls."""
    book = priced.book
    cells = control_cells(list(priced.rating.controls.values()), book.table)
    evened = evened_out(_as_charged(priced), fair, book.v, cells)
    return np.asarray(evened * (fair @ book.v / (evened @ book.v)))


def _nearest_mix(gram: Floats, cross: Floats) -> Floats:
    """Return the w ≥ 0 with Σ w ≤ 1 that minimises wᵀ · gram · w − 2 wᵀ · cross."""
    from scipy.optimize import nnls

    ridge = 1e-10 * np.trace(gram) + _TINY
    root = np.linalg.cholesky(gram + ridge * np.eye(len(gram))).T
    target = np.linalg.solve(root.T, cross)
    mix, _ = nnls(root, target)
    if mix.sum() > 1:
        weight = _CONSTRAINT_WEIGHT * np.abs(root).max()
        mix, _ = nnls(np.vstack([root, np.full(len(root), weight)]), np.append(target, weight))
    return np.asarray(mix)


@dataclass(frozen=True)
class Prices:
    """The prices of some rows, whose weights add up to 1.

    `price`, `claims`, `fair` and `vulnerability` are relative: each is divided by its own mean, less 1. The last two
    are (1 + draws, rows).
    """

    charged: Floats
    claim_rates: Floats
    drawn: Drawn
    weights: Floats

    def relative(self, prices: Floats) -> Floats:
        return np.asarray(prices / (prices @ self.weights)[..., None] - 1)

    def mean_product(self, first: Floats, second: Floats) -> Floats:
        """Return the weighted mean of first · second. For relative prices, that is their covariance."""
        return np.asarray((first * second) @ self.weights)

    @property
    def propensities(self) -> Floats:
        """p, the chance of each group, as (levels, 1 + draws, rows)."""
        assert self.drawn.propensities is not None
        return self.drawn.propensities

    @cached_property
    def mixture(self) -> Floats:
        """Σ p μ, the unaware price with the interactions that the groups make. It is not scaled."""
        return np.asarray((self.propensities * self.drawn.best_estimates).sum(axis=0))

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
        """t = Σ p μ − h, which is what an unaware price adds to the fair price h."""
        return self.relative(self.mixture) - self.fair

    def unexplained(self) -> Floats:
        """Return c − a − Σ w_d μ_d at the nearest w ≥ 0 with Σ w ≤ 1, with the price c rescaled to the claims."""
        mean_unaware = self.drawn.unaware @ self.weights
        # (1 + draws, levels, rows)
        heads = np.moveaxis(self.drawn.best_estimates / mean_unaware[:, None], 1, 0)
        heads = heads - (heads @ self.weights)[..., None]
        grams = heads * self.weights @ heads.swapaxes(1, 2)
        crosses = heads @ (self.weights * self.price)
        mixes = [_nearest_mix(gram, cross) for gram, cross in zip(grams, crosses, strict=True)]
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
        v = priced.book.v
        whole = estimates(priced)
        rows, drawn = sampled(priced)
        charged = todays_price(priced, whole.fair[ESTIMATE])
        claim_rates = np.divide(priced.claims, v, out=np.zeros_like(v), where=v > 0)
        on_sample = Prices(charged[rows], claim_rates[rows], drawn, np.full(len(rows), 1 / len(rows)))
        return cls(priced, Prices(charged, claim_rates, whole, v / v.sum()), on_sample, rows)

    @property
    def as_charged(self) -> Floats:
        """The audited price in its own currency, and with its own level in each year."""
        return _as_charged(self.priced)
