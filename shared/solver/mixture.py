"""Quasi-likelihood for the mean v · Σ_d r_d μ(x̃, d), with the heads pooled toward each other.

With the posterior r this is the posterior-mean estimator. With one head and r = 1 it is a plain
penalised GLM, which is how the insurer fits the unaware price.
"""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np

from shared.caching import cached_property
from shared.design.design import Design, distinct_rows
from shared.parallel.blocks import Backend, Block, Terms, on_threads, split
from shared.parallel.peers import ALONE, Peers
from shared.records import Flags, Floats, Indices
from shared.solver.families import Family, Link
from shared.solver.scoring import Evaluation, Optimum, Ridge, minimise

# Strengths are 1 / prior variance on the link scale.
_NEGLIGIBLE = 0.01
_WEAK = 1.0
_SPARSE = 2.5
_CREDIBILITY_START = 1 / 0.2**2
_POOLING_START = 1 / 0.05**2
_PINNED = 1e3
_TIED = 1e7
_FEW_CLAIMS = 10
MANY_LEVELS = 25
_DOUBT_START = 1 / 0.3**2
# A factor is first taken to have an effect. Its strength then leans to an effect of 3%, as firmly as a few
# observations: the more levels it has, the more easily noise passes for one.
_DOUBT_LEANING = 1 / 0.03**2
_DOUBT, _DOUBT_PER_LEVEL, _MOST_DOUBT = 0.2, 0.25, 3.0

# Which factors are shrunk toward one price, as far as the claims fail to support them.
Credibility = Literal["none", "many levels", "every factor"]


@dataclass(frozen=True)
class Cells:
    """Merged rows. `sums` holds Σy, Σv, Σy², Σyv and Σv²: enough for the loss and the dispersion."""

    design: Design
    sums: Floats
    peers: Peers = ALONE

    @classmethod
    def of(cls, design: Design, cell: Indices, y: Floats, v: Floats, peers: Peers = ALONE) -> "Cells":
        products = (first * second for first, second in ((y, y), (y, v), (v, v)))
        by_cell = partial(np.bincount, cell, minlength=design.rows)
        return cls(design, np.array(list(map(by_cell, chain((y, v), products))), float), peers)

    @cached_property
    def overall(self) -> Floats:
        """The five sums, over the whole book."""
        return np.asarray(self.peers.total(self.sums.sum(axis=1)))

    @property
    def rate(self) -> float:
        return float(self.overall[0] / self.overall[1])

    @property
    def spread(self) -> float:
        """The squared residuals from one flat rate, per unit of exposure."""
        _, v, yy, yv, vv = self.overall
        return float((yy - 2 * self.rate * yv + self.rate**2 * vv) / v)

    def prior_unit(self, link: Link) -> float:
        """Coefficients under the identity link are in the response's units, so their prior variances must be too."""
        if link != "identity":
            return 1.0
        return float(self.spread * self.overall[1] / self.overall[4] + self.rate**2)


def _terms(block: Block, family: Family, differences: Floats | None, coefficients: Floats, curvature: bool) -> Terms:
    posterior, (y, v, yy, yv, vv) = block.data
    # A trial step may overflow; the line search rejects its loss.
    with np.errstate(all="ignore"):
        heads = family.mean(block.matrix.times(coefficients if differences is None else coefficients + differences))
        mean = np.einsum("kn,kn->n", posterior, heads)
        variance = family.variance(mean)
        sensitivity = posterior * family.slope(heads)
        if differences is not None:
            sensitivity = sensitivity.sum(axis=0, keepdims=True)
        weighted = sensitivity / variance
        slope = (family.loss(y, v, mean).sum(), block.matrix.totals(weighted * (v * mean - y)))
        if not curvature:
            return slope
        information = block.matrix.joint_gram((weighted * v)[None], sensitivity[None])
        return *slope, information, ((yy - (2 * yv - vv * mean) * mean) / variance).sum()


def sparse_levels(cells: Design, family: Family, cell: Indices, y: Floats, v: Floats, peers: Peers = ALONE) -> Flags:
    """Marks the columns of levels with so few claims (or non-claims) that a plain fit could run off."""
    if family.name in ("gaussian", "gamma"):
        return np.zeros(cells.width, bool)
    kinds = [y > 0, v - y] if family.name == "bernoulli" else [y > 0]
    events = [cells.column_totals(np.bincount(cell, kind, cells.rows).astype(float)) for kind in kinds]
    return np.asarray(peers.total(np.array(events)).min(axis=0) < _FEW_CLAIMS)


def pooling_ridges(design: Design, across: Floats, unit: float, tied: Flags, pooling: float | None) -> list[Ridge]:
    """On the differences between the heads' slopes: learned for each factor, unless `pooling` fixes them."""
    strength, ridges = _POOLING_START if pooling is None else max(pooling, _NEGLIGIBLE), []
    for columns in (design.number_columns, *design.level_columns):
        ridges.append(Ridge(across, columns[~tied[columns]], strength / unit, learned=pooling is None))
        ridges.append(Ridge(across, columns[tied[columns]], _TIED / unit))
    return [ridge for ridge in ridges if len(ridge.columns)]


def _ridges(
    cells: Cells, heads: int, unit: float, sparse: Flags, tied: Flags, pooling: float | None, credibility: Credibility
) -> list[Ridge]:
    design, exposure = cells.design, cells.peers.total(cells.design.column_totals(cells.sums[1]))
    average = np.full((heads, heads), 1 / heads**2)
    deviation = np.eye(heads) - 1 / heads
    ridges = [Ridge(average, design.number_columns, _WEAK / unit)]

    def doubting(columns: Indices) -> Ridge:
        leaning = (_DOUBT_LEANING / unit, min(_DOUBT + _DOUBT_PER_LEVEL * len(columns), _MOST_DOUBT))
        return Ridge(average, columns, _DOUBT_START / unit, learned=True, leaning=leaning)

    if credibility == "every factor":
        ridges += [doubting(columns) for columns in design.number_columns[:, None]]
    for columns in design.level_columns:
        thin, rest = columns[sparse[columns]], columns[~sparse[columns]]
        if credibility == "many levels" and len(columns) > MANY_LEVELS:
            ridges.append(Ridge(average, columns, _CREDIBILITY_START / unit, learned=True))
            continue
        is_doubted = credibility == "every factor"
        ridges.append(Ridge(average, thin, _SPARSE / unit))
        ridges.append(doubting(columns) if is_doubted else Ridge(average, rest, _NEGLIGIBLE / unit))
        if len(thin) or not is_doubted:
            # Pins the mean of the rest at zero. Otherwise the intercept would follow a sparse level down.
            shares = exposure[rest] / max(exposure[rest].sum(), 1e-300)
            ridges.append(Ridge(average, rest, _PINNED / unit, weights=shares))
    if heads > 1:
        # Pooling the intercepts harder would pull the fair price back to the unaware one.
        ridges.append(Ridge(deviation, np.arange(1), _WEAK / unit))
        ridges += pooling_ridges(design, deviation, unit, tied, pooling)
    return [ridge for ridge in ridges if len(ridge.columns)]


def fit_mixture(
    cells: Cells,
    posterior: Floats,
    family: Family,
    sparse: Flags,
    *,
    start: Floats | None = None,
    tied: Flags | None = None,
    pooling: float | None = None,
    differences: Floats | None = None,
    credibility: Credibility = "many levels",
    backend: Backend = on_threads,
) -> Optimum:
    """`tied` marks columns on which the heads may not differ. `pooling` fixes the learned ridge.

    Given `differences` between the heads, only the one row of coefficients that they share is fitted.
    """
    rate, v = cells.rate, cells.overall[1]
    # An exact fit must not drive the dispersion to zero.
    floor = 1e-6 * cells.spread / float(family.variance(np.array(rate)))
    summation = backend(split(cells.design, posterior, cells.sums))

    def evaluate(coefficients: Floats, curvature: bool) -> Evaluation:
        loss, gradient, *rest = cells.peers.total(summation(_terms, family, differences, coefficients, curvature))
        return Evaluation(loss, gradient, rest[0], max(rest[1] / v, floor)) if rest else Evaluation(loss, gradient)

    if start is None:
        start = np.eye(1, cells.design.width) * family.score(rate)
    start = np.repeat(start, len(posterior) if differences is None else 1, axis=0)
    unit = cells.prior_unit(family.link)
    if tied is None:
        tied = np.zeros(cells.design.width, bool)
    return minimise(evaluate, start, _ridges(cells, len(start), unit, sparse, tied, pooling, credibility))


def fit_single(design: Design, y: Floats, v: Floats, family: Family, *, credibility: Credibility) -> Floats:
    """One GLM, as coefficients of shape (1, width)."""
    merged, cell = distinct_rows(design)
    cells, sparse = Cells.of(merged, cell, y, v), sparse_levels(merged, family, cell, y, v)
    return fit_mixture(cells, np.ones((1, merged.rows)), family, sparse, credibility=credibility).coefficients
