"""Arrowhead matrices against ordinary ones, which numpy inverts."""

import numpy as np
import pytest

from shared.design.arrowhead import flat
from shared.design.design import Design
from shared.design.matrix import Matrix
from shared.design.partition import Partition
from shared.design.size import check_design_size
from shared.errors import RefusedFitError
from shared.solver.elimination import CholeskyFactor, Inverse, normal_draws
from shared.solver.leverage import leverages

HEADS, ROWS, SIZES = 2, 1500, [3, 260, 4]
GENERATOR = np.random.default_rng(0)
DESIGN = Design(
    numbers=GENERATOR.normal(size=(1, ROWS)), codes=[GENERATOR.integers(0, size, ROWS) for size in SIZES], sizes=SIZES
)
X = np.column_stack([np.ones(ROWS), *DESIGN.numbers, *(np.eye(s)[c] for c, s in zip(DESIGN.codes, SIZES, strict=True))])
SLOPES = GENERATOR.normal(size=(3, HEADS, ROWS))
VECTORS = GENERATOR.normal(size=(4, HEADS, DESIGN.width))


def both_forms(low_rank):
    arrowhead = Matrix(DESIGN).joint_gram(SLOPES, SLOPES).plus_diagonal(0.5)
    rows = np.einsum("skn,nj->snkj", SLOPES, X).reshape(-1, HEADS * DESIGN.width)
    ordinary = rows.T @ rows + 0.5 * np.eye(rows.shape[1])
    if low_rank:
        return arrowhead.plus_outer(VECTORS), ordinary + flat(VECTORS).T @ flat(VECTORS)
    return arrowhead, ordinary


@pytest.mark.parametrize("low_rank", [False, True])
def test_products_and_the_inverse_equal_the_ordinary_ones(low_rank):
    arrowhead, ordinary = both_forms(low_rank)
    assert arrowhead.partition.level_count == 260
    np.testing.assert_allclose(arrowhead.full(), ordinary, atol=1e-9)
    np.testing.assert_allclose(flat(arrowhead.times(VECTORS)), flat(VECTORS) @ ordinary, atol=1e-8)
    inverse, expected = Inverse(arrowhead), np.linalg.inv(ordinary)
    np.testing.assert_allclose(flat(inverse.times(VECTORS)), flat(VECTORS) @ expected, atol=1e-7)
    between_heads = expected[: DESIGN.width, DESIGN.width :]
    variances = Matrix(DESIGN).quadratic_form(inverse.entries.between(0, 1))
    np.testing.assert_allclose(variances, np.sum(X @ between_heads * X, axis=1), atol=1e-8)
    np.testing.assert_allclose(inverse.entries.diagonal().ravel(), expected.diagonal(), atol=1e-8)


def test_the_cholesky_factor_whitens():
    arrowhead, ordinary = both_forms(low_rank=False)
    whitened = flat(CholeskyFactor(arrowhead).solve(VECTORS))
    np.testing.assert_allclose(whitened @ whitened.T, flat(VECTORS) @ np.linalg.solve(ordinary, flat(VECTORS).T))


def test_draws_have_the_covariance_even_where_it_is_singular():
    singular = Matrix(DESIGN).joint_gram(SLOPES, SLOPES).plus_outer(VECTORS)
    draws = flat(normal_draws(singular, 4000, np.random.default_rng(1)))
    scale = np.sqrt(np.outer(*[singular.diagonal().ravel()] * 2))
    assert np.abs((draws.T @ draws / len(draws) - singular.full()) / scale).max() < 0.09


def test_leverage_with_a_level_that_has_no_weight():
    weights = (DESIGN.codes[1] != 7) * 1.0
    weighted = X * weights[:, None]
    found, _ = leverages(DESIGN, np.arange(ROWS), weights)
    np.testing.assert_allclose(found, np.diag(weighted @ np.linalg.pinv(weighted)), atol=1e-8)


def test_codes_beyond_sixteen_bits_survive_packing():
    design = Design(numbers=np.empty((0, 20_000)), codes=[np.arange(30_000, 50_000)], sizes=[50_000])
    for compact in (False, True):
        assert Design.unpack(design.pack(compact=compact)).codes.max() == 49_999


@pytest.mark.parametrize(
    ("sizes", "groups", "eliminates_levels", "refusal"),
    [
        ([50_000, 100], 4, True, None),
        ([3000, 900], 4, False, None),
        ([50_000, 200], 4, True, "the other factors may have 125 levels"),
        ([9000, 5000], 4, True, "the limit is 4,000, beside one factor"),
        ([9000], 2, False, "Use the default estimator"),
    ],
)
def test_the_limits_on_size_say_what_to_do(sizes, groups, eliminates_levels, refusal):
    def outcome():
        try:
            check_design_size(Partition.of(sizes, 1 + sum(sizes)), groups, eliminates_levels=eliminates_levels)
        except RefusedFitError as error:
            return str(error)

    assert outcome() is None if refusal is None else refusal in outcome()
