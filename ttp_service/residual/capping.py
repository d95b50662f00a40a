"""Caps each person's residuals where that best trades noise against lost claims. It uses public data only."""

from dataclasses import dataclass

import numpy as np

from shared.modelling.blocks import by_blocks, row_blocks
from shared.modelling.design import largest
from shared.records import Floats
from ttp_service.numerics.rows import Rows
from ttp_service.residual.whitening import INTERCEPT_SHARE, outlier_bound, shrinkage

_MOST_CAPPED = 0.05
_MOST_CLAIMS = 100
# Typical figures, which only steer the choice: how far groups may differ in the claims that a cap loses,
# and how a contrast of the sums responds to a difference between them.
_DIFFERENCE = 0.3
_SIGNAL = 0.17


@dataclass(frozen=True)
class Capped:
    # Weighted, with a mean of zero, and scaled so that no person's vector is longer than 1.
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

    def lost(self, bound: float) -> float:
        return float((1 - shrinkage(self.norms, bound)) @ self.residuals)

    def kept(self, bound: float) -> float:
        """The part of a difference between groups that shows in the capped claims."""
        if self.kind == "counts":
            # In an exponential family, d E[ψ(y)] / dη = Cov(ψ(y), y).
            norms = np.minimum(self.norms, self.highest)
            return 1 - float((norms - np.minimum(norms, bound)) @ norms) / self.all_squares
        # More frequent claims show in full below the cap, but larger ones only while they stay below it.
        by_size, by_frequency = 1 - float(self.claims[self.norms > bound].sum()), 1 - self.lost(bound)
        return by_size if self.kind == "sizes" else (by_size + by_frequency) / 2

    def error(self, bound: float, noise: float, expected: float) -> float:
        """About the mean squared error of the groups' overall difference."""
        removed = float(np.sum(np.minimum(self.norms, self.highest) ** 2 - np.minimum(self.norms, bound) ** 2))
        variance = INTERCEPT_SHARE * (self.all_squares - removed) / 2 + (noise * bound) ** 2
        signal = _SIGNAL * expected * max(self.kept(bound), 1e-3)
        return variance / signal**2 + (_DIFFERENCE * self.lost(bound)) ** 2


def _kind(rows: Rows) -> str:
    if rows.family.name in ("gamma", "gaussian"):
        return "sizes"
    are_counts = rows.family.name == "bernoulli" or (rows.y.max() <= _MOST_CLAIMS and not (rows.y % 1).any())
    return "counts" if are_counts else "amounts"


def _shrink(values: Floats, norms: Floats, bound: float, rows: Rows) -> None:
    """In place, since few people are over the bound."""
    over = np.flatnonzero((norms > bound)[rows.person])
    values[over] *= shrinkage(norms[rows.person[over]], bound)


def cap_residuals(rows: Rows, unaware: Floats, weights: Floats, basis: Floats, noise: float) -> Capped:
    layout, total = rows.layout, max(float(np.einsum("n,n,n->", weights, rows.v, np.abs(unaware))), 1e-100)
    residuals = by_blocks(lambda some: weights[some] * (rows.y[some] - rows.v[some] * unaware[some]), len(weights))
    norms = layout.person_norms(residuals, basis)
    highest = outlier_bound(norms)
    top = np.sort(largest(norms, 1 + int(_MOST_CAPPED * np.count_nonzero(norms))))[::-1]
    bounds = [
        highest,
        *(float(top[rank]) for rank in 2 ** np.arange(int(np.log2(len(top)))) if 0 < top[rank] < highest),
    ]
    some = norms > bounds[-1]
    their_rows = np.flatnonzero(some[rows.person])
    number = np.flatnonzero(some).searchsorted(rows.person[their_rows])
    amounts = (weights[their_rows] * rows.y[their_rows], residuals[their_rows])
    claims, excess = (np.bincount(number, each, int(some.sum())) / total for each in amounts)
    squares = float(np.linalg.norm(np.minimum(norms, highest)) ** 2) + 1e-100
    people = _People(norms[some], highest, claims, excess, squares, _kind(rows))
    bound = min(bounds, key=lambda each: people.error(each, noise, total * basis[0, 0]))
    _shrink(residuals, norms, bound, rows)
    del norms
    excess_share = residuals.sum() / total
    for block in row_blocks(len(residuals)):
        residuals[block] -= weights[block] * rows.v[block] * np.abs(unaware[block]) * excess_share
    # Centring may carry someone past the bound again.
    _shrink(residuals, layout.person_norms(residuals, basis), bound, rows)
    residuals /= bound
    return Capped(residuals, max(people.kept(bound), 0.05) / bound)
