"""Measures each group's totals of some columns, and draws their errors. Each total is Q⁻¹ times the measured ones.

The figures by group, the held-out deviance and an audit's sum all come from `group_totals`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shared.design.design import Design, distinct
from shared.parallel.blocks import by_blocks, on_blocks
from shared.parallel.peers import Peers
from shared.records import Floats, Indices
from ttp_service.noise.channel import Channel
from ttp_service.residual.membership import Membership
from ttp_service.residual.whitening import outlier_bound, shrinkage
from ttp_service.results.released import draw_errors
from ttp_service.sums.basis import Basis
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import Measure, Query
from ttp_service.sums.rows import Rows

# Under privacy noise, this share of the people is clipped to the bound.
_CLIPPED_SHARE = 0.02
_WHITENING_RIDGE = 1e-4
# A row's claims may change the odds of a group by no more than these factors.
_LIKELIHOOD_RATIO_RANGE = (0.2, 5)


@dataclass(frozen=True)
class Totals:
    # (levels, columns)
    estimate: Floats
    # (draws, levels, columns)
    errors: Floats
    # The standard deviation of the privacy noise in each column's total over the levels.
    noise: Floats


def _second_moments(vectors: Floats, weights: Floats, basis: Floats) -> Floats:
    """Return Σ weight · z zᵀ over the people, where z is a person's vector in the basis."""

    def of_block(people: slice) -> Floats:
        whitened = basis @ vectors[:, people]
        return np.asarray(whitened * weights[people] @ whitened.T)

    return sum(on_blocks(of_block, len(weights)), np.zeros((len(basis), len(basis))))


def _whitening(products: Floats, least_sizes: Floats | None, public: int) -> Floats:
    """Return a basis that whitens the columns, from their mean products. The last `public` ones are only scaled."""
    if least_sizes is not None:
        products = products + np.diag(least_sizes**2)
    scale = np.sqrt(np.diag(products)) + 1e-100
    correlations = products / np.outer(scale, scale)
    private = slice(len(products) - public)
    # Prices are nearly collinear, and it is their differences that matter, so they are whitened.
    variances, axes = np.linalg.eigh(correlations[private, private])
    deviations = np.sqrt(np.maximum(variances, 0) + _WHITENING_RIDGE)
    basis = np.eye(len(products))
    basis[private, private] = (axes / deviations) @ axes.T
    return np.asarray(basis / scale)


def _numbered(person: Indices) -> Indices:
    """Number the people from 0, with no gaps."""
    if (np.diff(person) > 0).all():
        return np.arange(len(person))
    _, number = distinct(person)
    return number


def _by_person(columns: Floats, number: Indices, people: int) -> Floats:
    """Add up each person's rows. Where nobody has a second row, that is the rows themselves."""
    if people == len(number):
        return columns
    return np.array([np.bincount(number, column) for column in columns], float)


def _clipping_bound(norms: Floats, noise: float, peers: Peers) -> float:
    """Choose the longest vector that one person may add. Privacy noise grows with it, so it is then tighter."""
    bound = outlier_bound(norms, peers)
    if noise and peers.any(norms > 0):
        bound = min(bound, peers.quantile(norms[norms > 0], 1 - _CLIPPED_SHARE))
    return bound


def _query(columns: Floats, weights: Floats, basis: Floats, person: Indices, peers: Peers) -> Query:
    """Ask for the sums of weight · basis · columns. A design starts with an intercept, which the basis leaves out."""
    cells = Design(numbers=columns, codes=np.empty((0, len(person))), sizes=[])
    layout = Layout(cells, np.arange(len(person)), person, peers)
    return Query(layout, weights, Basis.of_matrix(np.pad(basis, ((0, 0), (1, 0)))))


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
    """Estimate each group's total of each column, over the rows with a record.

    `columns` is (columns, rows). `chances` is (levels, rows): the chance of having a record and being in each group.
    What is clipped off a long vector is shared out by those chances, so a large loss is counted but points to nobody.
    The last `public` columns are shared out whole, and not measured. No column is scaled up as if it were smaller
    than its `least_sizes`.

    The errors of each report's sum are drawn as normal and independent of the other reports'. Their covariance
    is Σ P(a person gives that report) · z zᵀ over the people's vectors z, plus that of the privacy noise.
    """
    # Whiten the columns, so that one bound suits them all.
    products, rows = peers.total((columns @ columns.T, len(person)))
    basis = _whitening(products / rows, least_sizes, public)
    private = len(columns) - public
    private_basis = basis[:private, :private]

    # Clip each person's vector, and measure.
    number = _numbered(person)
    row_counts = np.bincount(number)
    vectors = _by_person(columns, number, len(row_counts))
    norms = by_blocks(lambda people: np.linalg.norm(private_basis @ vectors[:private, people], axis=0), len(row_counts))
    noise = measure.noise(parts)
    bound = _clipping_bound(norms, noise, peers)
    kept = shrinkage(norms, bound)[number]
    measured = bound * measure(_query(columns[:private], kept / bound, private_basis, person, peers), parts)

    # Undo the randomization and the whitening, and add what was not measured.
    debiasing = channel.weights(np.arange(channel.levels))
    unwhitening = np.linalg.inv(basis).T
    clipped_off = (chances * (1 - kept)) @ columns[:private].T
    shared_out = np.hstack([clipped_off, chances @ columns[private:].T])
    estimate = debiasing @ measured @ unwhitening[:private] + peers.total(shared_out)

    is_private = np.arange(len(basis)) < private
    privacy_covariance = np.diag((bound * noise) ** 2 * is_private)
    report_weights, reports = channel.outcomes
    # Where each level has its own report, that level's privacy noise is drawn with it.
    with_each = 0 if channel.classes else privacy_covariance
    by_report = []
    for report_given_group in reports:
        report_chances = np.bincount(number, report_given_group @ chances) / row_counts
        covariance = peers.total(_second_moments(vectors, report_chances, basis))
        del report_chances
        by_report.append(draw_errors(covariance + with_each, generator))
    by_stored_level = report_weights @ np.stack(by_report, axis=1)
    if channel.classes:
        by_stored_level += generator.standard_normal(by_stored_level.shape) * np.sqrt(privacy_covariance.diagonal())
    errors = debiasing @ by_stored_level @ unwhitening
    noise_in_total = bound * noise * np.sqrt(channel.levels) * np.linalg.norm(unwhitening[:private], axis=0)
    return Totals(estimate, errors, noise_in_total)


class _Mixture(NamedTuple):
    """The claims of a block of rows, under the mixture of the groups."""

    propensities: Floats
    mean: Floats
    variance: Floats
    residuals: Floats


def chances_given_claims(rows: Rows, subset: Indices | slice, membership: Membership, best_estimates: Floats) -> Floats:
    """Return each row's chance of having a record and being in each group, given its claims, as (levels, rows).

    A large claim is likelier to be from a group that claims more. To first order, Bayes' rule gives

        chance_d ∝ p_d · (1 + (μ_d − μ) (y − v μ) / (φ V(μ)))

    where μ = Σ p_d μ_d, V is the family's variance function and φ the dispersion.
    """
    cell = rows.layout.cell[subset]
    y, v = rows.y[subset], rows.v[subset]

    def mixture_of(block: slice) -> _Mixture:
        propensities = membership.propensities.take(cell[block], axis=1)
        mean = np.einsum("kn,kn->n", propensities, best_estimates[:, block])
        variance = np.maximum(rows.family.variance(mean), 1e-100)
        return _Mixture(propensities, mean, variance, residuals=y[block] - v[block] * mean)

    def sums_of_squares(block: slice) -> Floats:
        mixture = mixture_of(block)
        return np.array([mixture.residuals @ mixture.residuals, v[block] @ mixture.variance])

    observed, expected = rows.peers.total(sum(on_blocks(sums_of_squares, len(y)), np.zeros(2)))
    dispersion = max(float(observed / expected), 1e-100)

    def chances(block: slice) -> Floats:
        mixture = mixture_of(block)
        scores = mixture.residuals / (dispersion * mixture.variance)
        likelihood_ratios = 1 + (best_estimates[:, block] - mixture.mean) * scores
        posterior = mixture.propensities
        posterior *= np.clip(likelihood_ratios, *_LIKELIHOOD_RATIO_RANGE)
        return np.asarray(posterior * (membership.record_chances[cell[block]] / posterior.sum(axis=0)))

    return by_blocks(chances, len(y))
