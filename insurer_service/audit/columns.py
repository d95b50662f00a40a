"""Makes the columns that the TTP adds up by group for an audit. None of this needs the attribute.

This is the first step toward the gap. Start at `audit_columns`; the TTP's `residual/audit_sums.py` comes next.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.raw_factors import RawFactors, raw_factors
from insurer_service.portfolios.book import Book
from insurer_service.pricing.segments import control_cells, evened_out
from insurer_service.transforms.boosting import QUICK, BoostingUnavailableError, fit_trees
from insurer_service.transforms.transform import Transform
from shared.messages import AuditColumns
from shared.records import Floats, Indices
from shared.solver.families import Family

# A price of zero or less has no logarithm, so it counts as this share of the mean price.
_LOWEST_PRICE = 0.01
# Trees are not tried where the squared relative misses of the main effects add up to less than this.
_WORTH_TREES = 2.0
# Rows in merged levels are left out of the test for direct use, unless they hold more than this share of the exposure.
_MOST_LEFT_OUT = 0.5


class _Centred(NamedTuple):
    # These add up to zero in every level of every factor.
    residuals: Floats
    weights: Floats


def positive(prices: Floats, exposure: Floats) -> Floats:
    """Raise the prices to a small share of their mean, or to 1 if they are all zero."""
    mean = float(np.abs(prices) @ exposure / exposure.sum())
    floor = _LOWEST_PRICE * mean
    return np.maximum(prices, floor or 1)


def _weights_after_centring(fit: LeastSquares, person: Indices) -> Floats:
    """Return weight · (1 − leverage), which is how far a row's centred residual moves if its mean doubles."""
    return fit.weights * (1 - fit.leverages(person))


def _without_interactions(ratios: Floats, raw: RawFactors, book: Book) -> Floats:
    """Divide the tariff's interactions out of `ratios`, the price over its main effects, with cross-fitted trees.

    Each half of the people gets trees that were fitted on the other half, or they would learn a surcharge too.
    """
    v, person = book.v[book.fitted_rows], book.person[book.fitted_rows]
    weights = v / v.mean()
    if weights @ (ratios - 1) ** 2 < _WORTH_TREES:
        return ratios
    generator = np.random.default_rng([book.spec.seed, int.from_bytes(b"halves")])
    people = int(person.max()) + 1
    in_first_half = (generator.random(people) < 0.5)[person]
    scores = np.zeros(len(v))
    for training in (in_first_half, ~in_first_half):
        training_weights = weights[training]
        trees = fit_trees(
            raw.factors,
            [column[training] for column in raw.columns],
            start=np.zeros(len(training_weights)),
            y=training_weights * ratios[training],
            v=training_weights,
            person=person[training],
            family=Family("poisson"),
            effort=QUICK,
            seed=book.spec.seed,
            monotone=[0] * len(raw.factors),
            # A price has no noise, so with its own dispersion the trees would chase misses that do not matter.
            dispersion=1.0,
        )
        if trees:
            scores[~training] = trees.scores(trees.grid.encode([column[~training] for column in raw.columns]))
    return ratios / np.exp(scores)


def _weights_for_price(v: Floats, raw: RawFactors) -> Floats:
    """Return the exposure, with zero in the merged levels unless they are most of the book.

    The TTP cannot tell how mixed the groups are within the levels that were merged, and a price needs few rows.
    """
    if v @ raw.is_merged > _MOST_LEFT_OUT * v.sum():
        return v
    return np.where(raw.is_merged, 0.0, v)


def _price_residuals(price: Floats, raw: RawFactors, book: Book) -> _Centred:
    """Centre v · (c / E[c given x] − 1), which is zero for a price c that reads the factors x alone."""
    v, person = book.v[book.fitted_rows], book.person[book.fitted_rows]
    fit = LeastSquares.of(raw.design, v)
    ratios: Floats = price / np.exp(fit.fitted(np.log(price)))
    # The fit itself has warned if there are no trees.
    with suppress(BoostingUnavailableError):
        ratios = _without_interactions(ratios / np.average(ratios, weights=v), raw, book)
    if raw.is_merged.any():
        fit = LeastSquares.of(raw.design, _weights_for_price(v, raw))
    mean_ratio = np.average(ratios, weights=v)
    residuals = fit.centred(fit.weights * (ratios / mean_ratio - 1))
    return _Centred(residuals, _weights_after_centring(fit, person))


def audit_columns(book: Book, transform: Transform, price: Floats, expected: Floats) -> AuditColumns:
    """Return each row's premium, and the centred residuals of its claims and of its price.

    `price` is the audited one, and `expected` the flexible unaware price m, both per unit of exposure. The claims'
    residual is y − v m, for claims y and exposure v. Centring within every level of every factor means that people
    are compared only with others in the same levels.
    """
    rows = book.fitted_rows
    raw = raw_factors(book, transform)
    y, v, person = book.y[rows], book.v[rows], book.person[rows]
    controls = [factor for factor in transform.factors if factor.name in transform.controls]
    expected = positive(expected[rows], v)
    price = evened_out(price[rows], expected, v, control_cells(controls, book.table)[rows])

    def for_request(values: Floats) -> Floats:
        """Lay the fitted rows' values out over the rows that the TTP gets, with zero where a row is held out."""
        column = np.zeros((*values.shape[:-1], len(book.y)))
        column[..., rows] = values
        return column[..., book.exposed_rows]

    of_price = _price_residuals(positive(price, v), raw, book)
    claims_fit = LeastSquares.of(raw.design, v * expected)
    return AuditColumns(
        premiums=for_request(v * price),
        claim_residuals=for_request(claims_fit.centred(y - v * expected)),
        claim_weights=for_request(_weights_after_centring(claims_fit, person)),
        price_residuals=for_request(of_price.residuals),
        price_weights=for_request(of_price.weights),
        positions=for_request(raw.positions),
    )
