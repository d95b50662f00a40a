"""The report's figures that need the attribute: each group's mean claims and prices, and the held-out deviance."""

from typing import NamedTuple

import numpy as np

from shared.messages import GroupMeans
from shared.parallel.peers import Peers
from shared.records import Floats, Indices
from ttp_service.noise.channel import Channel
from ttp_service.residual.totals import group_totals
from ttp_service.results.released import coarsen, rounded
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows

# The sum's columns are the exposure, the claims, each price times the exposure, and a count of the rows.
EXPOSURE = 0
PRICES = slice(2, -1)
_ROW_COUNT = -1
_AMOUNTS = slice(1, None)
# A total counts as different from another only beyond this many standard errors.
_STANDARD_ERRORS = 3


class GroupFigures(NamedTuple):
    means: GroupMeans
    # The percentage of rows with a record.
    matched_percent: int


def _means(sums: Floats, errors: Floats, book_exposure: float) -> GroupMeans:
    """Divide each group's exposure by all groups', and its amounts by its exposure.

    By the delta method, the error of a ratio a / b is (error of a − (a / b) · error of b) / b.
    """
    exposure = sums[:, EXPOSURE, None]
    exposure_errors = errors[..., EXPOSURE]
    total_exposure = max(float(sums[:, EXPOSURE].sum()), 1e-9 * book_exposure)
    divisors = np.empty_like(sums)
    divisors[:, EXPOSURE] = total_exposure
    divisors[:, _AMOUNTS] = np.where(exposure > 0, exposure, total_exposure)
    divisor_errors = np.empty_like(errors)
    divisor_errors[..., EXPOSURE] = exposure_errors.sum(axis=1, keepdims=True)
    divisor_errors[..., _AMOUNTS] = exposure_errors[..., None]

    means = sums / divisors
    mean_errors = (errors - means * divisor_errors) / divisors
    standard_errors = np.sqrt(np.mean(mean_errors**2, axis=0))
    measurable = means[:, EXPOSURE] > _STANDARD_ERRORS * standard_errors[:, EXPOSURE]
    estimate = coarsen(means, standard_errors)
    draws = estimate + mean_errors
    estimate[~measurable, _AMOUNTS] = 0
    draws[:, ~measurable, _AMOUNTS] = 0
    return GroupMeans(estimate=estimate, draws=draws, measurable=measurable.tolist())


def group_figures(
    columns: Floats,
    person: Indices,
    peers: Peers,
    chances: Floats,
    channel: Channel,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> GroupFigures:
    """Measure each group's exposure-weighted means. The arguments are those of `totals.group_totals`."""
    totals = group_totals(columns, person, peers, chances, channel, measure, parts, generator)
    rows, exposure = peers.total((len(person), columns[EXPOSURE].sum()))
    matched = float(totals.estimate[:, _ROW_COUNT].sum())
    is_complete = matched + _STANDARD_ERRORS * totals.noise[_ROW_COUNT] >= rows
    percent = 100 if is_complete else max(round(100 * matched / rows), 0)
    means = _means(totals.estimate[:, :_ROW_COUNT], totals.errors[..., :_ROW_COUNT], float(exposure))
    return GroupFigures(means, percent)


def held_out_deviance(
    held_out: Rows,
    best_estimates: Floats,
    chances: Floats,
    channel: Channel,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> float | None:
    """Return the mean deviance of μ(x̃, D) per unit of exposure, or None if some row's is not finite.

    The heads' mean deviance under `chances` is public, so only the difference from it is measured.
    """
    with np.errstate(all="ignore"):
        deviances = held_out.family.deviance(held_out.y, held_out.v, best_estimates)
        public = np.einsum("kn,kn->n", chances, deviances) / chances.sum(axis=0)
    peers = held_out.peers
    if not peers.all(np.abs(deviances) < 1e100):
        return None
    totals = group_totals(deviances - public, held_out.person, peers, chances, channel, measure, parts, generator)
    matched_exposure = peers.total(chances.sum(axis=0) @ held_out.v)
    # The diagonal has each group's total under its own head.
    difference = np.trace(totals.estimate) / matched_exposure
    public_mean = peers.sum(public) / peers.sum(held_out.v)
    return rounded(float(public_mean + difference), digits=4)
