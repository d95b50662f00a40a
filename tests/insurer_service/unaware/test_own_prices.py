"""Boosted heads and a base price: the insurer's own price, split by the TTP's δ."""

import sys

import numpy as np
import polars as pl
import pytest
import xgboost

from benchmarks import books
from benchmarks.harness import Prepared, as_parquet, kl, privatized
from fairpremium import ServiceError
from fairpremium.books import health_book
from insurer_service.pricing.intervals import price_intervals
from insurer_service.transforms import boosting
from insurer_service.transforms.trees import Grid
from shared.errors import InputError
from tests.system import SPEC, csv, small_book

BOOSTED = {"fit": {"heads": "boosted"}}


@pytest.fixture(scope="module")
def bumpy():
    """Claims treble for the young in the east, which no GLM follows."""
    book = small_book(8000)
    bump = ((book["age"] < 33) & (book["region"] == "east")).to_numpy()
    more = np.random.default_rng(1).poisson(2 * book["years"].to_numpy() * bump)
    return book.with_columns(claims=book["claims"] + more, technical=np.where(bump, 3.1, 0.9) + book["age"] / 1000)


@pytest.fixture(scope="module")
def members(system, bumpy):
    return system.attributes(bumpy, keep_probability=0.9).name


def test_the_stored_tables_are_xgboosts_own_trees():
    generator = np.random.default_rng(0)
    grid = Grid(edges=[[1.0, 2.0, 3.0, 4.0], None], sizes=[6, 7])
    number, level = (
        np.where(generator.random(3000) < 0.1, np.nan, generator.uniform(0, 5, 3000)),
        generator.integers(0, 7, 3000),
    )
    design = grid.encode([number, level])
    y = np.sin(design.codes[0] * design.codes[1]) + generator.normal(size=3000)
    matrix = xgboost.DMatrix(design.codes.T.astype(float), y, feature_types=["q", "c"], enable_categorical=True)
    booster = xgboost.train(boosting._SETTINGS, matrix, 30)
    np.testing.assert_allclose(boosting._as_tables(booster, grid, 1).scores(design), booster.predict(matrix), atol=1e-5)


def test_boosted_heads_follow_an_interaction_and_quote_it(system, bumpy, members):
    linear, boosted = (system.fit(bumpy, members, **spec) for spec in ({}, BOOSTED))
    prices, rate = system.prices(boosted), np.log(bumpy["technical"].to_numpy())
    fits = [np.corrcoef(np.log(system.prices(model)["fair_price"]), rate)[0, 1] for model in (linear, boosted)]
    assert fits[0] < 0.8 < fits[1]
    assert (boosted.summary["estimator"], boosted.summary["heads"]) == ("residual", "boosted")
    # The groups differ by 0.5, and by less in the twelfth of the book that has the bump.
    assert np.log(prices["best_estimate_female"] / prices["best_estimate_male"]).mean() == pytest.approx(0.47, abs=0.12)
    policies = bumpy.head(30).to_dicts()
    assert system.actuary.quote(boosted.id, policies).fair_prices == prices["fair_price"][:30].to_list()
    assert system.actuary.quote(boosted.id, policies[:1]).fair_prices == [prices["fair_price"][0]]
    assert csv(system.actuary.prices(boosted.id, as_parquet(bumpy.select("id", "age", "region")))).equals(prices)
    (quote,) = system.actuary.quote(boosted.id, [{"age": 20, "region": "east"}], explain=True).quotes
    steps = [step["multiplier"] for step in quote["explanation"]["factors"]]
    assert quote["explanation"]["base_price"] * np.prod(steps) == pytest.approx(quote["fair_price"])
    assert b"boosted heads" in system.actuary.report(boosted.id)
    with pytest.raises(ServiceError, match="linear heads only"):
        system.actuary.intervals(boosted.id)


def test_trees_are_left_out_where_they_gain_nothing(book):
    assert Prepared.of(book, SPEC | BOOSTED | {"transform": {"kind": "identity"}}).draft.trees is None


def test_without_xgboost_linear_heads_warn_and_boosted_ones_say_what_to_install(book, monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    assert "GLM stands in" in " ".join(Prepared.of(book, SPEC).draft.warnings)
    with pytest.raises(InputError, match="libomp"):
        Prepared.of(book, SPEC | BOOSTED)


def test_a_base_price_is_adjusted_whatever_its_loading(system, bumpy, members):
    plain, loaded = (
        system.fit(bumpy.with_columns(pl.col("technical") * loading), members, base_price="technical")
        for loading in (1, 1370)
    )
    prices = system.prices(plain)
    assert prices["unaware_price"].to_list() == bumpy["technical"].to_list()
    np.testing.assert_allclose(prices["adjustment"], prices["fair_price"] / bumpy["technical"], rtol=1e-12)
    np.testing.assert_allclose(system.prices(loaded)["adjustment"], prices["adjustment"], rtol=1e-9)
    # Women claim more, and are most of the north.
    north = (bumpy["region"] == "north").to_numpy()
    assert prices["adjustment"].filter(north).max() < 0.97 < 1.01 < prices["adjustment"].filter(~north).min()
    policy = bumpy.row(0, named=True)
    quotes = system.actuary.quote(plain.id, [policy, policy | {"technical": "200"}], explain=True)
    assert quotes.fair_prices == [prices["fair_price"][0], pytest.approx(200 * prices["adjustment"][0])]
    explanation = quotes.quotes[1]["explanation"]
    assert explanation["base_price"] + sum(s["change"] for s in explanation["factors"]) == pytest.approx(
        quotes.fair_prices[1]
    )
    intervals = csv(system.actuary.intervals(plain.id))
    assert 0.002 < (intervals["standard_error"] / intervals["fair_price"]).mean() < 0.03
    assert b"the base price, technical" in system.actuary.report(plain.id)
    for wrong, message in (
        ({"age": 30, "region": "east"}, "missing the field 'technical'"),
        (policy | {"technical": 0}, "above zero"),
    ):
        with pytest.raises(ServiceError, match=message):
            system.actuary.quote(plain.id, [wrong])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "target", "power"), [("true", 0.08, 1), ("glm", 0.25, 0)])
def test_only_the_proxy_effect_that_a_base_price_holds_is_taken_out(kind, target, power):
    errors, powers, inside = [], [], []
    for seed in range(3):
        book = books.health(seed)
        base = (
            health_book(seed=seed).unaware if kind == "true" else Prepared.of(book.frame, book.spec).request.premiums[0]
        )
        prepared = Prepared.of(book.frame.with_columns(base=base), book.spec | {"base_price": "base"})
        priced = prepared.priced(privatized(book.true, 0.8, seed), 0.8)
        found = price_intervals(priced)
        errors.append(kl(book.fair, priced.fair))
        powers.append(priced.rating.parts[0].split.power)
        inside.append(np.mean((found["low"].to_numpy() <= book.fair) & (book.fair <= found["high"].to_numpy())))
    assert np.mean(errors) <= target
    assert np.mean(powers) == pytest.approx(power, abs=0.25)
    assert kind != "true" or np.mean(inside) > 0.75


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"base_price": "years", "fit": {"estimator": "posterior-mean"}}, "leave out fit.heads and fit.estimator"),
        ({"base_price": "age"}, "cannot also be a feature"),
        ({"base_price": "claims"}, "not above zero in rows"),
        ({"base_price": "technical"}, "no column 'technical'"),
        ({"fit": {"heads": "boosted", "estimator": "corrected-risk"}}, "need the residual estimator"),
        ({"fit": {"heads": "multi-task", "estimator": "residual"}}, 'use heads = "boosted"'),
    ],
)
def test_a_spec_that_cannot_work_is_explained(system, book, spec, message):
    with pytest.raises(ServiceError, match=message):
        system.fit(book, **spec)
