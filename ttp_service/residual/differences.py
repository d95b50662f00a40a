"""The second sum, B = Σ e_i ⊗ z_i r_i with r = y − v m, and from it the groups' differences δ.

The mean of B − Σ g_i Q p_i ⊗ z_i r_i is Σ v_i g_i Q [p ∘ (μ − m)] ⊗ z_i, where μ is m split by δ.
Where the groups do not differ, it is off only by the product of the errors in p and in m. The residuals are centred
within every level, so the shrinkage of m is no such error.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from shared.heads.splitting import split_price
from shared.parallel.blocks import Backend
from shared.records import Flags, Floats
from shared.solver.families import Family, Link, link_slope
from shared.solver.mixture import pooling_ridges
from shared.solver.scoring import Ridge
from ttp_service.residual.capping import cap_residuals
from ttp_service.residual.centring import Centring, OverTheBook, WithinLevels
from ttp_service.residual.membership import Membership
from ttp_service.residual.moments import Model, Point, Solution, Sums, solve_moments
from ttp_service.residual.whitening import levelling, whitening
from ttp_service.sums.layout import Squares
from ttp_service.sums.measuring import Measure, Query
from ttp_service.sums.rows import Rows
from ttp_service.sums.softmax import contrasts

# Two groups' intercepts differ by √2 times a contrast, and a priori by about 0.3.
_INTERCEPT_START = 2 / 0.3**2
# The sums are weighted mostly by the family's variance: by its own residuals, a level with no claims would seem exact.
_OBSERVED_SHARE = 0.3
# A thin level's own residuals also rise with its groups' difference, so weighting by them pulls δ toward zero. That
# bias stays as levels are added, while the noise falls. Above this many columns, the family's variance is used alone.
_MOST_COLUMNS_FOR_OBSERVED = 5000
# The unaware price is kept within these multiples of the book's claim rate.
_LOWEST_RELATIVITY = 1e-3
_HIGHEST_RELATIVITY = 1e3


@dataclass(frozen=True)
class ClaimSums:
    """The measured second sum, with what is needed to work out its expected value."""

    sums: Sums
    link: Link
    # For each cell: the weighted exposure, as far as its claims survive the cap and the centring, and the mean of m.
    exposure: Floats
    unaware: Floats
    is_within_levels: bool


def _usable(flexible: Floats, rate: float, link: Link, family: Family) -> Floats:
    """Keep m away from the ends of the link's range, where its weights would have no bound."""
    if link == "identity":
        return flexible
    highest = 1 - _LOWEST_RELATIVITY * (1 - rate) if family.link == "logit" else _HIGHEST_RELATIVITY * rate
    return np.clip(flexible, _LOWEST_RELATIVITY * rate, highest)


def measure_claims(
    rows: Rows,
    flexible: Floats,
    prior_weights: Floats,
    link: Link,
    measure: Measure,
    parts: int,
    *,
    within_levels: bool,
) -> ClaimSums:
    """Centre and cap the claims' residuals, and measure the second sum.

    `flexible` is m for each row, and `link` the scale on which the groups differ.
    """
    layout, family = rows.layout, rows.family
    noise = measure.noise(parts)
    unaware = _usable(flexible, rows.totals.rate, link, family)
    basis = whitening(layout)
    weights = prior_weights * link_slope(link, unaware) / family.variance(unaware)
    if noise:
        weights *= levelling(layout, basis)
    centring: Centring
    if within_levels:
        centring = WithinLevels.of(layout, weights * rows.v * link_slope(link, unaware))
    else:
        centring = OverTheBook(layout, weights * rows.v * np.abs(unaware))
    capped = cap_residuals(rows, unaware, weights, basis, noise, centring)

    query = Query(layout, capped.residuals, basis)
    actual = Squares(layout, capped.residuals)
    modelled = Squares(layout, weights * np.sqrt(rows.v * family.variance(unaware)))
    observed_share = _OBSERVED_SHARE if layout.cells.width <= _MOST_COLUMNS_FOR_OBSERVED else 0
    scale = (1 - observed_share) * actual.total(basis) / modelled.total(basis)
    squares = actual.blended(observed_share, modelled, scale)
    sums = Sums(query, measure(query, parts), noise, squares, actual)

    weights *= rows.v * centring.kept()
    exposure = layout.by_cell(weights)
    mean_unaware = layout.by_cell(weights * unaware) / exposure
    return ClaimSums(sums, link, exposure * capped.response, mean_unaware, within_levels)


def _formula(
    family: Family,
    link: Link,
    scores: Floats,
    propensities: Floats,
    record_chances: Floats,
    residuals: Floats,
    exposure: Floats,
    unaware: Floats,
) -> Point:
    """Evaluate the second sum's model, in which group d adds g · p_d · (r + v (μ_d − m))."""
    heads = split_price(link, unaware, propensities, contrasts(len(propensities)).T @ scores)
    present = propensities * record_chances
    # A group that claims more has larger residuals.
    variances = propensities * np.maximum(family.variance(heads), 1e-100)
    return Point(
        expected=present * (residuals + exposure * (heads - unaware)),
        tilt=present * exposure * link_slope(link, heads),
        chances=variances * (record_chances / variances.sum(axis=0)),
    )


def fit_differences(
    claims: ClaimSums, membership: Membership, rows: Rows, tied: Flags, penalty: float | None, backend: Backend
) -> Solution:
    """Solve the second sum for δ, as contrasts between the groups. `tied` marks columns where they may not differ."""
    layout, channel = rows.layout, membership.channel
    across = np.eye(channel.levels - 1)
    unit = rows.totals.prior_unit(claims.link)
    ridges = [Ridge(across, np.arange(1), _INTERCEPT_START / unit, learned=True)]
    ridges += pooling_ridges(layout.cells, across, unit, tied, penalty)

    residuals = layout.by_cell(claims.sums.query.weights)
    exposure = claims.exposure * membership.variance_ratios if claims.is_within_levels else claims.exposure
    data = (membership.propensities, membership.record_chances, residuals, exposure, claims.unaware)
    model = Model(partial(_formula, rows.family, claims.link), data)
    start = np.zeros((channel.levels - 1, layout.cells.width))
    return solve_moments(claims.sums, model, channel, membership.sums.is_complete, start, ridges, backend)
