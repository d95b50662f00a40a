"""Totals by group: for the figures, the held-out deviance and an audit. Each is Q⁻¹ times the measured ones."""

from dataclasses import dataclass

import numpy as np

from shared.design.design import Design, distinct
from shared.messages import GroupMeans
from shared.parallel.blocks import by_blocks, on_blocks
from shared.parallel.peers import Peers
from shared.records import Floats, Indices
from ttp_service.noise.channel import Channel
from ttp_service.residual.membership import Membership
from ttp_service.residual.whitening import outlier_bound, shrinkage
from ttp_service.results.released import coarsen, draw_errors, rounded
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import Measure, Query
from ttp_service.sums.rows import Rows

# Under privacy noise, this share of the people is cut back to the bound.
_CUT_BACK = 0.02


@dataclass(frozen=True)
class Totals:
    # (levels, columns), and (draws, levels, columns).
    estimate: Floats
    errors: Floats
    # The standard deviation of the privacy noise in each column's total over the levels.
    noise: Floats


def _second_moments(totals: Floats, weights: Floats, basis: Floats) -> Floats:
    def of_block(people: slice) -> Floats:
        whitened = basis @ totals[:, people]
        return np.asarray(whitened * weights[people] @ whitened.T)

    return sum(on_blocks(of_block, len(weights)), np.zeros((len(basis), len(basis))))


def _whitening(products: Floats, least_sizes: Floats | None, public: int) -> Floats:
    """A basis for the columns, from their mean products. The last `public` ones are only scaled."""
    if least_sizes is not None:
        products = products + np.diag(least_sizes**2)
    scale, hidden = np.sqrt(np.diag(products)) + 1e-100, slice(len(products) - public)
    variances, axes = np.linalg.eigh((products / np.outer(scale, scale))[hidden, hidden])
    # Prices are nearly collinear, and it is their differences that matter, so they are whitened.
    basis = np.eye(len(products))
    basis[hidden, hidden] = (axes / np.sqrt(np.maximum(variances, 0) + 1e-4)) @ axes.T
    return np.asarray(basis / scale)


def group_totals(
    columns: Floats,
    person: Indices,
    peers: Peers,
    chances: Floats,
    channel: Channel,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
    least_sizes: Floats | None = None,
    public: int = 0,
) -> Totals:
    """Over the rows with a record. `chances` is each row's of having one and being in each group.

    What is cut off a long vector is shared out by those chances, so a large loss is counted but points to nobody.
    The last `public` columns are shared out whole, and not measured. No column is scaled up as if it were smaller
    than its `least_sizes`.
    """
    products, rows = peers.total((columns @ columns.T, len(person)))
    basis, hidden = _whitening(products / rows, least_sizes, public), len(columns) - public
    hidden_basis = basis[:hidden, :hidden]
    # One column for each person. Where nobody has a second row, that is the rows themselves.
    number = np.arange(len(person)) if (np.diff(person) > 0).all() else distinct(person)[1]
    rows_of = np.bincount(number)
    totals = columns if len(rows_of) == len(person) else np.array([np.bincount(number, row) for row in columns], float)
    norms = by_blocks(lambda people: np.linalg.norm(hidden_basis @ totals[:hidden, people], axis=0), len(rows_of))
    noise = measure.noise(parts)
    bound = outlier_bound(norms, peers)
    if noise and peers.any(norms > 0):
        bound = min(bound, peers.quantile(norms[norms > 0], 1 - _CUT_BACK))
    kept = shrinkage(norms, bound)[number]
    cells = Design(numbers=columns[:hidden], codes=np.empty((0, len(person))), sizes=[])
    layout = Layout(cells, np.arange(len(person)), person, peers)
    measured = bound * measure(Query(layout, kept / bound, np.pad(hidden_basis, ((0, 0), (1, 0)))), parts)
    undo, correction = np.linalg.inv(basis).T, channel.weights(np.arange(channel.levels))
    shared_out = np.hstack([(chances * (1 - kept)) @ columns[:hidden].T, chances @ columns[hidden:].T])
    estimate = correction @ measured @ undo[:hidden] + peers.total(shared_out)
    privacy_noise = np.diag((bound * noise) ** 2 * (np.arange(len(basis)) < hidden))
    errors = []
    for report in channel.matrix:
        covariance = peers.total(_second_moments(totals, np.bincount(number, report @ chances) / rows_of, basis))
        errors.append(draw_errors(covariance + privacy_noise, generator))
    spread = bound * noise * np.sqrt(channel.levels) * np.linalg.norm(undo[:hidden], axis=0)
    return Totals(estimate, correction @ np.stack(errors, axis=1) @ undo, spread)


def chances_given_claims(rows: Rows, chosen: Indices | slice, membership: Membership, best_estimates: Floats) -> Floats:
    """A large claim is likelier to be from a group that claims more. This is Bayes' rule to first order."""
    cell, y, v = rows.layout.cell[chosen], rows.y[chosen], rows.v[chosen]

    def moments(some: slice) -> tuple[Floats, Floats, Floats, Floats]:
        groups = membership.groups.take(cell[some], axis=1)
        mean = np.einsum("kn,kn->n", groups, best_estimates[:, some])
        return groups, mean, np.maximum(rows.family.variance(mean), 1e-100), y[some] - v[some] * mean

    def spread(some: slice) -> Floats:
        _, _, variance, residuals = moments(some)
        return np.array([residuals @ residuals, v[some] @ variance])

    squares, expected = rows.peers.total(sum(on_blocks(spread, len(y)), np.zeros(2)))
    dispersion = max(float(squares / expected), 1e-100)

    def chances(some: slice) -> Floats:
        groups, mean, variance, residuals = moments(some)
        groups *= np.clip(1 + (best_estimates[:, some] - mean) * (residuals / (dispersion * variance)), 0.2, 5)
        return np.asarray(groups * (membership.recorded[cell[some]] / groups.sum(axis=0)))

    return by_blocks(chances, len(y))


def group_figures(
    columns: Floats,
    person: Indices,
    peers: Peers,
    chances: Floats,
    channel: Channel,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> tuple[GroupMeans, int]:
    """Exposure-weighted means, and the percentage of rows with a record.

    `columns` are the exposure, the claims, each price times the exposure, and ones.
    """
    totals = group_totals(columns, person, peers, chances, channel, measure, parts, generator)
    rows, exposure = peers.total((len(person), columns[0].sum()))
    matched = float(totals.estimate[:, -1].sum())
    is_complete = matched + 3 * totals.noise[-1] >= rows
    percent = 100 if is_complete else max(round(100 * matched / rows), 0)
    sums, errors = totals.estimate[:, :-1], totals.errors[..., :-1]
    whole = max(float(sums[:, 0].sum()), 1e-9 * float(exposure))
    divisors, divisor_errors = np.empty_like(sums), np.empty_like(errors)
    divisors[:, 0], divisor_errors[..., 0] = whole, errors[..., 0].sum(axis=1, keepdims=True)
    divisors[:, 1:], divisor_errors[..., 1:] = np.where(sums[:, :1] > 0, sums[:, :1], whole), errors[..., :1]
    means = sums / divisors
    errors = (errors - means * divisor_errors) / divisors
    spread = np.sqrt(np.mean(errors**2, axis=0))
    measurable, estimate = means[:, 0] > 3 * spread[:, 0], coarsen(means, spread)
    draws = estimate + errors
    estimate[~measurable, 1:] = draws[:, ~measurable, 1:] = 0
    return GroupMeans(estimate=estimate, draws=draws, measurable=measurable.tolist()), percent


def held_out_deviance(
    held_out: Rows,
    best_estimates: Floats,
    chances: Floats,
    channel: Channel,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> float | None:
    """The mean deviance of μ(x̃, D) per unit of exposure. Only its gap to a public one is measured."""
    with np.errstate(all="ignore"):
        deviances = held_out.family.deviance(held_out.y, held_out.v, best_estimates)
        public = np.einsum("kn,kn->n", chances, deviances) / chances.sum(axis=0)
    peers = held_out.peers
    if not peers.all(np.abs(deviances) < 1e100):
        return None
    totals = group_totals(deviances - public, held_out.person, peers, chances, channel, measure, parts, generator)
    gap = np.trace(totals.estimate) / peers.total(chances.sum(axis=0) @ held_out.v)
    return rounded(float(peers.sum(public) / peers.sum(held_out.v) + gap), 4)
