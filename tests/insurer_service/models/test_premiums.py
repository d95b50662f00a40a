"""Pricing, whole premiums, intervals and validation, through the services."""

import numpy as np
import polars as pl
import pytest
from sklearn.metrics import mean_poisson_deviance, roc_auc_score

from benchmarks.harness import Prepared, codes_of, privatized
from fairpremium import ServiceError
from insurer_service.pricing.validation import gini
from tests.system import SPEC, csv, small_book

EXAMPLE_8 = [("yes", "woman", 133, 32), ("yes", "man", 24, 4), ("no", "woman", 131, 28), ("no", "man", 301, 48)]


def test_example_8(system):
    rows = [(smoker, sex, int(row < claims)) for smoker, sex, size, claims in EXAMPLE_8 for row in range(size)]
    book = pl.DataFrame(rows, ["smoker", "sex", "claims"], orient="row").with_row_index("id")
    model = system.fit(book, exposure=None, features=["smoker"], fit={"estimator": "corrected-risk"})
    prices = system.prices(model)
    assert [round(prices["fair_price"][row], 3) for row in (0, -1)] == [0.200, 0.184]
    assert round(prices["unaware_price"][0], 3) == 0.229
    balance = model.summary["balance"]
    assert (round(balance["premium_after"], 2), balance["claims"]) == (110.77, 112)
    unbiased = system.ready(system.actuary.reprice(model.id, {"distribution": "unbiased"}))
    assert round(unbiased.summary["pricing_distribution"]["woman"], 3) == 0.483
    assert unbiased.summary["balance"]["bias_before"] == pytest.approx(112 - 110.77, abs=0.005)


def test_the_worked_examples_true_prices_come_out_to_four_decimals(system):
    """Expected costs stand in for claims, so a fit with one band per age returns the true prices."""
    mix = [(1, "woman", 24), (1, "man", 6), (0, "woman", 21), (0, "man", 49)]
    rows = [(age, smoker, sex) for age in range(15, 81) for smoker, sex, size in mix for _ in range(size)]
    book = pl.DataFrame(rows, ["age", "smoker", "sex"], orient="row").with_row_index("id")
    age, woman = pl.col("age"), pl.col("sex") == "woman"
    cost = 0.5 * (-40 + 38.5 * (age.is_between(20, 40) & woman)).exp()
    cost += 0.9 * (-2 + 0.004 * age + 0.1 * pl.col("smoker") + 0.2 * woman).exp() + 0.1 * (-2 + 0.01 * age).exp()
    book = book.with_columns(claims=cost, cell=pl.format("{} at {}", "smoker", "age"))
    model = system.fit(book, exposure=None, features=["cell"], fit={"estimator": "corrected-risk"})
    prices = book.hstack(system.prices(model).drop("id")).unique("cell")
    published = {
        ("best_estimate_woman", 0): [0.1737, 0.2062, 0.2225, 0.2381, 0.2923, 0.3063],
        ("best_estimate_woman", 1): [0.1903, 0.2255, 0.2431, 0.2571, 0.3095, 0.3247],
        ("best_estimate_man", 0): [0.1451, 0.1565, 0.1691, 0.1699, 0.1828, 0.1979],
        ("best_estimate_man", 1): [0.1587, 0.1710, 0.1845, 0.1854, 0.1993, 0.2155],
        ("fair_price", 0): [0.1579, 0.1879, 0.2030, 0.2006, 0.2148, 0.2276],
        ("fair_price", 1): [0.1729, 0.2053, 0.2215, 0.2177, 0.2319, 0.2441],
        ("unaware_price", 0): [0.1536, 0.1829, 0.1936, 0.1903, 0.2004, 0.2090],
        ("unaware_price", 1): [0.1840, 0.2181, 0.2352, 0.2427, 0.2807, 0.2954],
    }
    for (column, smoker), expected in published.items():
        values = prices.filter(smoker=smoker)[column].to_numpy()
        found = [*np.quantile(values, [0, 0.25, 0.5]), values.mean(), *np.quantile(values, [0.75, 1])]
        assert found == pytest.approx(expected, abs=5.01e-5), column


@pytest.mark.parametrize("pricing", [{"balance": "uniform"}, {"balance": "proportional"}, {"distribution": "unbiased"}])
def test_balance_adds_up_to_the_claims_and_spends_no_budget(system, book, model, pricing):
    before = system.custodian.attribute_sets()
    balanced = system.ready(system.actuary.reprice(model.id, pricing))
    old, new = (system.prices(each)["fair_price"].to_numpy() for each in (model, balanced))
    assert new @ book["years"].to_numpy() == pytest.approx(book["claims"].sum(), abs=1e-6)
    assert abs(balanced.summary["balance"]["bias_before"]) > 0.01
    assert system.custodian.attribute_sets() == before
    assert system.actuary.quote(balanced.id, book.head(5).to_dicts()).fair_prices == new[:5].tolist()
    if "balance" in pricing:
        assert np.ptp(new - old if pricing["balance"] == "uniform" else new / old) < 1e-12


def test_a_fit_whose_pricing_fails_can_be_repriced(system, book):
    started = system.start(book, pricing={"distribution": {"women": 0.5, "male": 0.5}})
    with pytest.raises(ServiceError, match=r"'female', 'male'.*keeps the fit"):
        system.ready(started)
    prices = system.prices(
        system.ready(system.actuary.reprice(started.id, {"distribution": {"Female": 0.2, "male": 0.8}}))
    )
    np.testing.assert_allclose(
        prices["fair_price"], 0.2 * prices["best_estimate_female"] + 0.8 * prices["best_estimate_male"]
    )


def test_a_whole_premium_combines_within_groups_first(system, book):
    book = book.with_columns(glass=small_book(seed=8)["amount"])
    portfolio, name = system.portfolio(book), system.attributes(book, keep_probability=0.9).name
    specs = [
        {},
        {"response": "amount", "exposure": "claims", "family": "gamma"},
        {"response": "glass", "family": "tweedie"},
    ]
    count, severity, glass = fits = [system.ready(system.actuary.fit(portfolio, name, SPEC | spec)) for spec in specs]
    whole = system.ready(system.actuary.combine([[count.id, severity.id], [glass.id]]))
    a, b, c = (system.prices(fit).drop("id").to_numpy() for fit in fits)
    parts, prices = a * b + c, system.prices(whole)
    np.testing.assert_allclose(
        prices["fair_price"], parts[:, 2:] @ list(count.summary["pricing_distribution"].values())
    )
    np.testing.assert_allclose(prices["unaware_price"], parts[:, 1])
    assert not np.allclose(prices["fair_price"], parts[:, 0], rtol=1e-4)
    assert whole.summary["balance"]["claims"] == pytest.approx(book["amount"].sum() + book["glass"].sum())
    assert system.actuary.quote(whole.id, book.head(3).to_dicts()).fair_prices == prices["fair_price"][:3].to_list()
    errors = [csv(system.actuary.intervals(each.id))["standard_error"].to_numpy() for each in (whole, *fits)]
    independent = np.sqrt((errors[1] * b[:, 0]) ** 2 + (errors[2] * a[:, 0]) ** 2 + errors[3] ** 2)
    np.testing.assert_allclose(errors[0], independent, rtol=0.15)
    assert b"whole premium" in system.actuary.report(whole.id)
    with pytest.raises(ServiceError, match="first, then the severity"):
        system.actuary.combine([[severity.id, count.id]])
    with pytest.raises(ServiceError, match="same portfolio and exposure"):
        system.actuary.combine([[count.id], [severity.id]])


def test_the_interval_of_a_flat_book_is_the_poisson_one(system):
    book = small_book(20_000).with_columns(sex=np.random.default_rng(3).choice(["female", "male"], 20_000))
    model = system.fit(book, system.attributes(book, keep_probability=0.8).name, features=[])
    found, claims, rate = (
        csv(system.actuary.intervals(model.id)).row(0, named=True),
        book["claims"],
        book["claims"].sum() / book["years"].sum(),
    )
    assert found["standard_error"] == pytest.approx(
        np.sqrt(((claims - rate * book["years"]) ** 2).sum()) / book["years"].sum(), rel=0.12
    )
    assert found["low"] < rate < found["high"]


def test_held_out_rows_are_scored_and_never_fitted(system):
    book = small_book(30_000)
    held = Prepared.of(book, SPEC | {"holdout": 0.4}).book.held_out
    noisy = book.with_columns(sex=np.array(["female", "male"])[privatized(codes_of(book["sex"]), 0.8, 0)])
    name = system.attributes(noisy, privatized=True, keep_probability=0.8).name
    model = system.fit(book, name, holdout=0.4)
    prices, validation = system.prices(model), model.summary["validation"]
    np.testing.assert_allclose(
        prices["fair_price"].filter(~held), system.prices(system.fit(book.filter(~held), name))["fair_price"], rtol=1e-9
    )
    rows = noisy.hstack(prices.drop("id")).filter(held)

    def deviance(part, column):
        mean = mean_poisson_deviance(part["claims"] / part["years"], part[column], sample_weight=part["years"])
        return mean * part["years"].sum() / rows["years"].sum()

    levels = ("female", "male")
    corrected = sum(
        ((s == d) - 0.2) / 0.6 * deviance(rows.filter(sex=s), f"best_estimate_{d}") for s in levels for d in levels
    )
    assert validation["best_estimate"]["deviance"] == pytest.approx(corrected, rel=1e-3)
    assert validation["fair"]["deviance"] == pytest.approx(deviance(rows, "fair_price"))
    assert 0 < validation["fair"]["gini"] < validation["unaware"]["gini"]


def test_gini_agrees_with_the_area_under_the_roc_curve():
    generator = np.random.default_rng(0)
    prices = generator.integers(1, 9, 500) / 10
    y = (generator.random(500) < prices).astype(float)
    assert gini(y, np.ones(500), prices) == pytest.approx((2 * roc_auc_score(y, prices) - 1) * (1 - y.mean()))
