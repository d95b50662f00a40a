"""Caps each person's residuals where that best trades noise against lost claims. It uses public data only."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from shared.parallel.blocks import by_blocks
from shared.parallel.peers import Peers
from shared.records import Floats
from ttp_service.residual.centring import Centring
from ttp_service.residual.whitening import INTERCEPT_SHARE, outlier_bound, shrinkage
from ttp_service.sums.basis import Basis
from ttp_service.sums.rows import Rows

# At most this share of the people is capped.
_MOST_CAPPED = 0.05
# A response above this is an amount, and no count.
_MOST_CLAIMS = 100
# The claims' signal is taken to keep at least this share of its size under the cap.
_LEAST_KEPT = 0.05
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


# Claim counts, the sizes of single claims, or total amounts, which vary in both.
_ResponseKind = Literal["counts", "sizes", "amounts"]


class _Losses(NamedTuple):
    """What a cap takes away, over the whole book."""

    residuals: float
    # All the claims of the people who are capped.
    claims: float
    # Σ (norm − capped norm) · norm
    products: float
    # Σ (norm² − capped norm²)
    squares: float


class _Assessment(NamedTuple):
    # Roughly, that of the groups' overall difference.
    mean_squared_error: float
    # The share of that difference that still shows under the cap.
    kept: float


@dataclass(frozen=True)
class _Candidates:
    """The people who may be capped. Claims and residuals are as shares of the whole book's expected claims."""

    norms: Floats
    # The outlier bound. Sums of squares stop there: a count of thousands is no Poisson draw.
    highest: float
    claims: Floats
    residuals: Floats
    all_squares: float
    kind: _ResponseKind
    peers: Peers

    def _losses(self, bound: float) -> _Losses:
        norms = np.minimum(self.norms, self.highest)
        capped = np.minimum(norms, bound)
        residuals = (1 - shrinkage(self.norms, bound)) @ self.residuals
        claims = self.claims[self.norms > bound].sum()
        products = (norms - capped) @ norms
        squares = np.sum(norms**2 - capped**2)
        totals = self.peers.total((residuals, claims, products, squares))
        return _Losses(*map(float, totals))

    def assess(self, bound: float, noise: float, expected: float) -> _Assessment:
        """Weigh the variance that a cap at this bound leaves against the bias that it may cause."""
        lost = self._losses(bound)
        # More frequent claims show in full below the cap, but larger ones only while they stay below it.
        if self.kind == "sizes":
            kept = 1 - lost.claims
        elif self.kind == "amounts":
            kept = 1 - (lost.claims + lost.residuals) / 2
        else:
            # In an exponential family, d E[ψ(y)] / dη = Cov(ψ(y), y).
            kept = 1 - lost.products / self.all_squares
        variance = INTERCEPT_SHARE * (self.all_squares - lost.squares) / 2 + (noise * bound) ** 2
        signal = _SIGNAL * expected * max(kept, 1e-3)
        bias = _DIFFERENCE * lost.residuals
        return _Assessment(variance / signal**2 + bias**2, kept)


def _response_kind(rows: Rows) -> _ResponseKind:
    if rows.family.name in ("gamma", "gaussian"):
        return "sizes"
    if rows.family.name == "bernoulli":
        return "counts"
    return "amounts" if rows.peers.any((rows.y > _MOST_CLAIMS) | (rows.y % 1 != 0)) else "counts"


def _shrink(values: Floats, norms: Floats, bound: float, rows: Rows) -> None:
    """Bring each person's rows within the bound. This works in place, since few people are over it."""
    over = np.flatnonzero((norms > bound)[rows.person])
    values[over] *= shrinkage(norms[rows.person[over]], bound)


def _bounds_to_try(norms: Floats, highest: float, peers: Peers) -> list[float]:
    """Return the outlier bound, and then the lower bounds that would cap 1, 2, 4, … people."""
    most_capped = 1 + int(_MOST_CAPPED * peers.total(np.count_nonzero(norms)))
    ranks = 2 ** np.arange(int(np.log2(most_capped)))
    lower = [float(norm) for norm in peers.from_top(norms, ranks) if 0 < norm < highest]
    return [highest, *lower]


def cap_residuals(
    rows: Rows, unaware: Floats, weights: Floats, basis: Basis, noise: float, centring: Centring
) -> Capped:
    """Cap and centre the residuals weight · (y − v m), at the bound with the least mean squared error."""
    layout, peers = rows.layout, rows.peers
    expected_claims = peers.total(np.einsum("n,n,n->", weights, rows.v, np.abs(unaware)))
    total = max(float(expected_claims), 1e-100)
    residuals = by_blocks(lambda block: weights[block] * (rows.y[block] - rows.v[block] * unaware[block]), len(weights))
    norms = layout.person_norms(residuals, basis)
    highest = outlier_bound(norms, peers)
    bounds = _bounds_to_try(norms, highest, peers)

    # Only the people above the lowest bound bear on the choice.
    is_candidate = norms > bounds[-1]
    count = int(is_candidate.sum())
    their_rows = np.flatnonzero(is_candidate[rows.person])
    number = np.flatnonzero(is_candidate).searchsorted(rows.person[their_rows])
    their_claims = np.bincount(number, weights[their_rows] * rows.y[their_rows], count) / total
    their_residuals = np.bincount(number, residuals[their_rows], count) / total
    all_squares = float(peers.total(np.linalg.norm(np.minimum(norms, highest)) ** 2)) + 1e-100
    kind = _response_kind(rows)
    candidates = _Candidates(norms[is_candidate], highest, their_claims, their_residuals, all_squares, kind, peers)
    assessments = {bound: candidates.assess(bound, noise, total * basis.constant) for bound in bounds}
    best = min(assessments, key=lambda bound: assessments[bound].mean_squared_error)

    _shrink(residuals, norms, best, rows)
    del norms
    centring.centre(residuals)
    # Centring may carry someone past the bound again.
    _shrink(residuals, layout.person_norms(residuals, basis), best, rows)
    residuals /= best
    return Capped(residuals, response=max(assessments[best].kept, _LEAST_KEPT) / best)
