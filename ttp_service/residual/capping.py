"""Caps each person's residuals where that best trades noise against lost claims. It uses public data only."""

from dataclasses import dataclass

import numpy as np

from shared.parallel.blocks import by_blocks
from shared.parallel.peers import Peers
from shared.records import Floats
from ttp_service.residual.centring import Centring
from ttp_service.residual.whitening import INTERCEPT_SHARE, outlier_bound, shrinkage
from ttp_service.sums.rows import Rows

_MOST_CAPPED = 0.05
_MOST_CLAIMS = 100
# Typical figures, which only steer the choice: how far groups may differ in the claims that a cap loses,
# and how a contrast of the sums responds to a difference between them.
_DIFFERENCE = 0.3
_SIGNAL = 0.17


@dataclass(frozen=True)
class Capped:
    # Weighted, centred, and scaled so that no person's vector is longer than 1.
    residuals: Floats
    # How far they move with weight · v · μ.
    response: float


@dataclass(frozen=True)
class _People:
    """The people who may be capped. Claims are as shares of the whole book's expected claims."""

    norms: Floats
    # The outlier bound. Sums of squares stop there: a count of thousands is no Poisson draw.
    highest: float
    claims: Floats
    residuals: Floats
    all_squares: float
    kind: str
    peers: Peers

    def _effects(self, bound: float) -> tuple[float, ...]:
        """What the cap takes: of the residuals, of the claims, of the norms times themselves, and of their squares."""
        norms = np.minimum(self.norms, self.highest)
        capped = np.minimum(norms, bound)
        own = (
            (1 - shrinkage(self.norms, bound)) @ self.residuals,
            self.claims[self.norms > bound].sum(),
            (norms - capped) @ norms,
            np.sum(norms**2 - capped**2),
        )
        return tuple(map(float, self.peers.total(own)))

    def judge(self, bound: float, noise: float, expected: float) -> tuple[float, float]:
        """About the mean squared error of the groups' overall difference, and the part of it that the cap lets show."""
        lost, claims, products, squares = self._effects(bound)
        if self.kind == "counts":
            # In an exponential family, d E[ψ(y)] / dη = Cov(ψ(y), y).
            kept = 1 - products / self.all_squares
        else:
            # More frequent claims show in full below the cap, but larger ones only while they stay below it.
            kept = 1 - (claims if self.kind == "sizes" else (claims + lost) / 2)
        variance = INTERCEPT_SHARE * (self.all_squares - squares) / 2 + (noise * bound) ** 2
        return variance / (_SIGNAL * expected * max(kept, 1e-3)) ** 2 + (_DIFFERENCE * lost) ** 2, kept


def _kind(rows: Rows) -> str:
    if rows.family.name in ("gamma", "gaussian"):
        return "sizes"
    if rows.family.name == "bernoulli":
        return "counts"
    return "amounts" if rows.peers.any((rows.y > _MOST_CLAIMS) | (rows.y % 1 != 0)) else "counts"


def _shrink(values: Floats, norms: Floats, bound: float, rows: Rows) -> None:
    """In place, since few people are over the bound."""
    over = np.flatnonzero((norms > bound)[rows.person])
    values[over] *= shrinkage(norms[rows.person[over]], bound)


def cap_residuals(
    rows: Rows, unaware: Floats, weights: Floats, basis: Floats, noise: float, centring: Centring
) -> Capped:
    layout, peers = rows.layout, rows.peers
    total = max(float(peers.total(np.einsum("n,n,n->", weights, rows.v, np.abs(unaware)))), 1e-100)
    residuals = by_blocks(lambda some: weights[some] * (rows.y[some] - rows.v[some] * unaware[some]), len(weights))
    norms = layout.person_norms(residuals, basis)
    highest = outlier_bound(norms, peers)
    most = 1 + int(_MOST_CAPPED * peers.total(np.count_nonzero(norms)))
    tops = peers.from_top(norms, 2 ** np.arange(int(np.log2(most))))
    bounds = [highest, *(float(top) for top in tops if 0 < top < highest)]
    some = norms > bounds[-1]
    their_rows = np.flatnonzero(some[rows.person])
    number = np.flatnonzero(some).searchsorted(rows.person[their_rows])
    amounts = (weights[their_rows] * rows.y[their_rows], residuals[their_rows])
    claims, excess = (np.bincount(number, each, int(some.sum())) / total for each in amounts)
    squares = float(peers.total(np.linalg.norm(np.minimum(norms, highest)) ** 2)) + 1e-100
    people = _People(norms[some], highest, claims, excess, squares, _kind(rows), peers)
    judged = {each: people.judge(each, noise, total * basis[0, 0]) for each in bounds}
    bound = min(judged, key=lambda each: judged[each][0])
    _shrink(residuals, norms, bound, rows)
    del norms
    centring.centre(residuals)
    # Centring may carry someone past the bound again.
    _shrink(residuals, layout.person_norms(residuals, basis), bound, rows)
    residuals /= bound
    return Capped(residuals, max(judged[bound][1], 0.05) / bound)
