"""How much the rating factors give away about the attribute."""

import numpy as np
from scipy.special import chdtri

from shared.records import Floats, Indices
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel

_CHANCE = 0.001


def _tables(sample: Sample) -> list[Floats]:
    """For each factor, the count of each report in each of its levels. Numbers are cut into deciles."""
    reports = sample.report_counts
    tables = (
        sample.peers.total(np.array([np.bincount(codes, row, size) for row in reports], float))
        for codes, size in sample.public.layout.factors()
    )
    return [table[:, table.sum(axis=0) > 0] for table in tables]


def _explained(table: Floats, channel: Channel) -> float:
    sizes, inverse = table.sum(axis=0), channel.weights(np.arange(channel.levels))
    means = inverse @ table / sizes
    overall = means @ sizes / sizes.sum()
    between = float(((means - overall[:, None]) ** 2 @ sizes).sum())
    within = float((inverse**2 @ table).sum() - (means**2 @ sizes).sum()) / max(sizes.sum() - len(sizes), 1)
    # The noise alone would put (levels − 1) within-level variances between the levels.
    freedom = max((len(sizes) - 1) * (channel.levels - 1), 1)
    if between < (len(sizes) - 1) * within * chdtri(freedom, _CHANCE) / freedom:
        return 0.0
    variance = max(1 - float(overall @ overall), 1e-9)
    return round(float(np.clip((between - (len(sizes) - 1) * within) / sizes.sum() / variance, 0, 1)), 3)


def proxy_strengths(sample: Sample, channel: Channel) -> list[float]:
    """The share of the variance of D that each factor explains alone, or 0 if that is within chance."""
    return [_explained(table, channel) for table in _tables(sample)]


def _sorts_into_groups(table: Floats, channel: Channel) -> bool:
    """Whether every level is one group within the noise, and the levels are not all the same group.

    The second part matters where one group is tiny: every level of any factor is then nearly all the other group.
    """
    inverse, sizes = channel.weights(np.arange(channel.levels)), table.sum(axis=0)
    counts, errors = inverse @ table, np.sqrt(np.maximum((inverse**2 - inverse) @ table, 0))
    is_pure = (counts + 3 * errors).max(axis=0) >= 0.999 * sizes
    # Each group's levels are judged together, since a copy such as a first name has many thin ones.
    led = counts == counts.max(axis=0)
    lowest = (counts * led).sum(axis=1) - 3 * np.sqrt((errors**2 * led).sum(axis=1))
    return bool(is_pure.all() and (lowest > led @ sizes / 2).sum() >= 2)


def copies_of_attribute(sample: Sample, channel: Channel) -> Indices:
    """The columns of a factor each of whose levels is, within the noise, one group."""
    factors = [*sample.design.number_columns[:, None], *sample.design.level_columns]
    for columns, table in zip(factors, _tables(sample), strict=True):
        if _sorts_into_groups(table, channel) and _explained(table, channel) >= 0.85:
            return columns
    return np.zeros(0, int)


def proxy_effect_errors(sample: Sample, prior: Floats, shares: Floats, prices: Floats, errors: Floats) -> Floats:
    """(draws, levels): how errors in the heads move each group's mean of Σ_d (p(d given x̃) − P*(d)) μ(x̃, d).

    That sum is the unaware price less the fair one. The error of the fair price alone would overstate
    its uncertainty, because both prices share most of their noise.
    """
    pull = (prior - shares[:, None]) * sample.family.slope(prices)
    members = prior * sample.by_cell(sample.v[None])
    gradients = [[sample.cells.column_totals(group * head) / group.sum() for head in pull] for group in members]
    return np.asarray(np.einsum("kdj,rdj->rk", np.array(gradients), errors))
