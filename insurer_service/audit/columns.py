"""The columns that the TTP adds up by group for an audit. None of this needs the attribute."""

from contextlib import suppress

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.raw_factors import RawFactors, raw_factors
from insurer_service.portfolios.book import Book
from insurer_service.pricing.segments import control_cells, evened_out
from insurer_service.transforms.boosting import QUICK, BoostingUnavailableError, fit_trees
from insurer_service.transforms.transform import Transform
from shared.messages import AuditColumns
from shared.records import Floats
from shared.solver.families import Family

# A price of zero or less has no logarithm, so it counts as this share of the mean price.
_LOWEST_PRICE = 0.01
# Trees are not tried where the squared relative misses of the main effects add up to less than this.
_WORTH_TREES = 2.0
# Rows in merged levels are left out of the test for direct use, unless they hold more than this share of the exposure.
_MOST_LEFT_OUT = 0.5


def positive(prices: Floats, exposure: Floats) -> Floats:
    mean = float(np.abs(prices) @ exposure / exposure.sum())
    return np.maximum(prices, _LOWEST_PRICE * mean or 1)


def _over_trees(ratios: Floats, raw: RawFactors, book: Book) -> Floats:
    """Divide out the tariff's interactions.

    Each half of the people gets trees that were fitted on the other half, or they would learn a surcharge too.
    """
    v, person = book.v[book.fitted_rows], book.person[book.fitted_rows]
    weights = v / v.mean()
    if weights @ (ratios - 1) ** 2 < _WORTH_TREES:
        return ratios
    generator = np.random.default_rng([book.spec.seed, int.from_bytes(b"halves")])
    in_first_half = (generator.random(int(person.max()) + 1) < 0.5)[person]
    scores, unconstrained = np.zeros(len(v)), [0] * len(raw.factors)
    for learned in (in_first_half, ~in_first_half):
        own_weights = weights[learned]
        trees = fit_trees(
            raw.factors,
            [column[learned] for column in raw.columns],
            start=np.zeros(len(own_weights)),
            y=own_weights * ratios[learned],
            v=own_weights,
            person=person[learned],
            family=Family("poisson"),
            effort=QUICK,
            seed=book.spec.seed,
            monotone=unconstrained,
            # A price has no noise, so with its own dispersion the trees would chase misses that do not matter.
            dispersion=1.0,
        )
        if trees:
            scores[~learned] = trees.scores(trees.grid.encode([column[~learned] for column in raw.columns]))
    return ratios / np.exp(scores)


def _weights_for_price(v: Floats, raw: RawFactors) -> Floats:
    """The TTP cannot tell how mixed the groups are within the levels that were merged, and a price needs few rows."""
    return v if v @ raw.is_merged > _MOST_LEFT_OUT * v.sum() else v * ~raw.is_merged


def _price_residuals(price: Floats, raw: RawFactors, book: Book) -> tuple[Floats, Floats]:
    """Return v · (c / E[c given x] − 1), which is zero for a tariff that reads the factors alone, and its weights."""
    v, person = book.v[book.fitted_rows], book.person[book.fitted_rows]
    fit = LeastSquares.of(raw.design, v)
    ratios: Floats = price / np.exp(fit.fitted(np.log(price)))
    # The fit itself has warned if there are no trees.
    with suppress(BoostingUnavailableError):
        ratios = _over_trees(ratios / np.average(ratios, weights=v), raw, book)
    if raw.is_merged.any():
        fit = LeastSquares.of(raw.design, _weights_for_price(v, raw))
    residuals = fit.centred(fit.weights * (ratios / np.average(ratios, weights=v) - 1))
    return residuals, fit.weights * (1 - fit.leverages(person))


def audit_columns(book: Book, transform: Transform, price: Floats, expected: Floats) -> AuditColumns:
    """`price` is the audited one, and `expected` the flexible unaware price, both per unit of exposure."""
    rows, raw = book.fitted_rows, raw_factors(book, transform)
    y, v, person = book.y[rows], book.v[rows], book.person[rows]
    controls = [factor for factor in transform.factors if factor.name in transform.controls]
    expected = positive(expected[rows], v)
    price = evened_out(price[rows], expected, v, control_cells(controls, book.table)[rows])
    for_claims = LeastSquares.of(raw.design, v * expected)
    price_residuals, price_weights = _price_residuals(positive(price, v), raw, book)

    def for_every_row(values: Floats) -> Floats:
        column = np.zeros((*values.shape[:-1], len(book.y)))
        column[..., rows] = values
        return column[..., book.exposed_rows]

    return AuditColumns(
        premiums=for_every_row(v * price),
        claim_residuals=for_every_row(for_claims.centred(y - v * expected)),
        claim_weights=for_every_row(for_claims.weights * (1 - for_claims.leverages(person))),
        price_residuals=for_every_row(price_residuals),
        price_weights=for_every_row(price_weights),
        positions=for_every_row(raw.positions),
    )
