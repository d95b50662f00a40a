import numpy as np
import pytest
from scipy.optimize import minimize

from shared.design.design import Design, distinct, distinct_rows
from shared.design.matrix import Matrix
from shared.errors import InputError
from shared.heads.pricing import choose_mixing, unbiased_distribution
from shared.options import Pricing
from shared.solver.families import Family
from shared.solver.leverage import leverages
from tests.references import REFERENCES


@pytest.mark.parametrize("name", REFERENCES)
def test_deviance_matches_statsmodels(name):
    y = np.array([1.0, 0, 1] if name != "gamma" else [0.3, 2, 1])
    v, mean = np.array([1.0, 2, 4]), np.array([0.2, 0.5, 0.7])
    assert Family(name).deviance(y, v, mean).sum() == pytest.approx(
        REFERENCES[name].deviance(y / v, mean, var_weights=v)
    )


@pytest.mark.parametrize("name", REFERENCES)
def test_derivatives_match_finite_differences(name):
    family, y, v, score, step = (
        Family(name, 1.3),
        np.array([0.4, 1.0]),
        np.array([0.7, 2.0]),
        np.array([-0.3, 0.6]),
        1e-4,
    )
    below, at, above = (family.loss(y, v, family.mean(score + shift)) for shift in (-step, 0, step))
    first, second = family.derivatives(y, v, family.mean(score))
    assert first == pytest.approx((above - below) / (2 * step), rel=1e-5)
    assert second == pytest.approx((above - 2 * at + below) / step**2, rel=1e-5)


@pytest.fixture
def design():
    generator, sizes = np.random.default_rng(0), [3, 300, 2, 17, 40, 5]
    return Design(
        numbers=generator.normal(size=(2, 2000)), codes=[generator.integers(0, s, 2000) for s in sizes], sizes=sizes
    )


def dense(design):
    levels = [np.eye(size)[codes] for codes, size in zip(design.codes, design.sizes, strict=True)]
    return np.hstack([np.ones((design.rows, 1)), design.numbers.T, *levels])


def test_bundled_products_equal_the_dense_ones(design):
    generator, x, matrix = np.random.default_rng(1), dense(design), Matrix(design)
    coefficients, weights = generator.normal(size=(2, design.width)), generator.normal(size=(2, design.rows))
    np.testing.assert_allclose(matrix.times(coefficients), coefficients @ x.T, atol=1e-10)
    np.testing.assert_allclose(design.scores(coefficients), coefficients @ x.T, atol=1e-10)
    np.testing.assert_allclose(matrix.totals(weights), weights @ x, atol=1e-10)
    np.testing.assert_allclose(matrix.gram(weights[0]).full(), x.T * weights[0] @ x, atol=1e-10)


def test_leverage_is_the_hat_matrix_diagonal(design):
    x = dense(design)
    np.testing.assert_allclose(
        leverages(*distinct_rows(design), np.ones(design.rows))[0], np.diag(x @ np.linalg.pinv(x)), atol=1e-8
    )


def test_identical_rows_merge():
    cells, cell = distinct_rows(Design(numbers=[[1.0, 2, 1, 1]], codes=[[0, 0, 0, 1]], sizes=[2]))
    assert (cells.rows, cell.tolist()) == (3, [0, 1, 0, 2])


def test_unbiased_distribution_is_the_closest_in_kl():
    shares, means = np.array([0.6, 0.3, 0.1]), np.array([1.0, 1.4, 0.7])
    constraints = [{"type": "eq", "fun": lambda p: [p.sum() - 1, p @ means - 1.2]}]
    direct = minimize(
        lambda p: p @ np.log(p / shares), shares, bounds=[(1e-6, 1)] * 3, constraints=constraints, tol=1e-13
    )
    assert unbiased_distribution(shares, means, 1.2) == pytest.approx(direct.x, abs=1e-5)


def test_no_unbiased_distribution_is_explained():
    with pytest.raises(InputError, match="No unbiased pricing distribution exists"):
        unbiased_distribution(np.array([0.5, 0.5]), np.array([1.0, 1.1]), 1.2)


def test_uniform_balance_refuses_negative_prices():
    prices, claims = np.array([[0.01, 2.0], [0.01, 2.0]]), np.array([0.0, 1.0])
    with pytest.raises(InputError, match="1 policy with a price of zero or less"):
        choose_mixing(Pricing(balance="uniform"), ["a", "b"], np.array([0.5, 0.5]), prices, claims, np.ones(2))


@pytest.mark.parametrize(("rows", "values"), [(0, 1), (1, 1), (500, 1), (500, 40), (500, 2**60)])
def test_distinct_keys_are_numbered_as_they_first_appear(rows, values):
    keys = np.random.default_rng(0).integers(0, values, rows).tolist()
    seen = list(dict.fromkeys(keys))
    first, position = distinct(np.array(keys, np.uint64))
    assert (first.tolist(), position.tolist()) == (list(map(keys.index, seen)), list(map(seen.index, keys)))
