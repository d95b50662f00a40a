"""Ordinary input gets a sensible price with a warning, or a message that names the column and rows."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from benchmarks import books
from benchmarks.harness import Prepared, privatized
from fairpremium import ServiceError
from tests.system import SPEC, small_book, warned

ROW = pl.int_range(pl.len())
IDENTITY = {"transform": {"kind": "identity"}}


def changed(book, rows, **values):
    return book.with_columns(
        pl.when(rows).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
    )


def fair(system, model):
    prices = system.prices(model).drop("id").to_numpy()
    assert np.isfinite(prices).all()
    assert (prices > 0).all()
    return prices[:, 0]


@pytest.mark.parametrize("estimator", ["posterior-mean", "corrected-risk"])
def test_collinear_constant_and_huge_columns_leave_the_prices_alone(system, book, estimator):
    options = {**IDENTITY, "fit": {"estimator": estimator}}
    wide = book.with_columns(age=pl.col("age") * 1e7, twice=pl.col("age") * 2 + 1, zone=pl.col("region") + "!", same=7)
    model = system.fit(wide, features=["age", "region", "twice", "zone", "same"], **options)
    assert warned(model, "'twice', 'zone'", "collinear")
    assert warned(model, "'same' is constant")
    tolerance = 1e-6 if estimator == "corrected-risk" else 0.02
    np.testing.assert_allclose(fair(system, model), fair(system, system.fit(book, **options)), rtol=tolerance)


def test_thin_levels_and_bands_are_merged(system, book):
    thin = book.with_columns(
        region=pl.when(ROW < 40).then(pl.format("hamlet {}", ROW // 4)).otherwise("region"), age=30
    )
    model = system.fit(thin)
    assert warned(model, "'region'", "merged into '(other)'")
    assert len(set(fair(system, model)[:40])) == 1
    assert warned(system.fit(book, transform={"edges": {"age": [40, 200]}}), "'age'", "dropping the edge 200")


@pytest.mark.parametrize("family", ["poisson", "tweedie", "bernoulli"])
def test_a_level_without_claims_is_shrunk_not_free(system, book, family):
    book = changed(book, ROW < 60, region="quiet", claims=0).with_columns(pl.col("claims").clip(0, 1))
    model = system.fit(book, family=family, exposure=None)
    prices = fair(system, model)
    assert warned(model, "no claims", "region = quiet")
    assert 0.03 < prices[:60].mean() / prices[60:].mean() < 0.5


def test_perfect_separation_stays_inside_zero_and_one(system, book):
    model = system.fit(
        book.with_columns(claims=((pl.col("region") == "east") | (ROW % 9 == 0)).cast(int)),
        family="bernoulli",
        exposure=None,
    )
    assert warned(model, "perfect separation", "region = east")
    assert 0.95 < fair(system, model).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bins", "identity", "network"])
def test_empty_cells_are_priced_and_quoted(system, book, kind):
    book = changed(changed(book, ROW % 20 == 0, age=None), ROW < 3, region=None)
    model = system.fit(book, transform={"kind": kind})
    assert warned(model, "'age' is empty in 150 rows")
    quotes = system.actuary.quote(model.id, book.head(30).to_dicts()).fair_prices
    np.testing.assert_allclose(quotes, fair(system, model)[:30], rtol=1e-12)


def test_zero_exposure_is_priced_counted_and_left_out(system, book):
    idle = changed(small_book(25, seed=4), ROW >= 0, years=0.0, claims=3)
    model = system.fit(pl.concat([book, idle]))
    assert model.summary["zero_exposure_rows"] == 25
    assert warned(model, "25 rows have zero exposure, 25 of them with claims")
    np.testing.assert_allclose(fair(system, model)[:-25], fair(system, system.fit(book)), rtol=1e-9)


def test_few_claims_and_a_large_imbalance_are_pointed_out(system, book):
    model = system.fit(
        book.head(200),
        pricing={"distribution": {"female": 0, "male": 1}},
        fit={"estimator": "corrected-risk"},
        features=[],
    )
    assert warned(model, "fitted rows have a claim")
    assert warned(model, "less than the claims", "pricing.balance")


def test_a_cap_lets_a_book_with_one_huge_loss_through(system, book):
    book, spec = changed(book, ROW == 0, amount=3e6), {"response": "amount", "family": "tweedie"}
    with pytest.raises(ServiceError, match="response_cap"):
        system.fit(book, **spec, fit={"estimator": "posterior-mean"})
    model = system.fit(book, response_cap=20_000, **spec)
    assert warned(model, "1 response was capped at 20000")
    assert model.summary["balance"]["claims"] == pytest.approx(book["amount"][1:].sum() + 20_000)


def test_a_book_with_no_factor_left_gets_one_price(system, book):
    prices = fair(system, system.fit(book, features=[], transform={"kind": "network"}))
    np.testing.assert_allclose(prices, book["claims"].sum() / book["years"].sum(), rtol=1e-3)


@pytest.mark.parametrize(
    ("values", "spec", "message"),
    [
        ({"claims": -1}, {}, "'claims' is negative in rows 6, 8.*negatives_as_nil"),
        ({"years": -0.5}, {}, "'years' is negative in rows 6, 8"),
        ({"claims": None}, {}, "'claims' is empty in rows 6, 8"),
        ({"id": None}, {}, "'id' is empty in rows 6, 8"),
        ({"age": "4O"}, {}, "'age' should hold numbers, but does not in rows 6, 8"),
        ({}, {"family": "gamma"}, "'claims' is not above zero"),
        ({}, {"family": "bernoulli"}, "'claims' is not 0 or 1"),
        ({}, {"features": ["agee"]}, "no column 'agee'; did you mean 'age'"),
        ({}, {"features": ["claims"]}, "cannot also be a feature"),
        ({}, {"famly": "poisson"}, "unknown key 'famly'; did you mean 'family'"),
        ({}, {"transform": {"edges": {"region": [1]}}}, "holds levels"),
        ({}, {"sensitive": {}}, "unknown key 'sensitive'"),
    ],
)
def test_bad_input_is_named(system, book, values, spec, message):
    with pytest.raises(ServiceError, match=message) as refusal:
        system.fit(changed(book, ROW.is_in([5, 7]), **values), system.attributes(book).name, **spec)
    assert refusal.value.status == 422


def test_exposure_in_days_or_from_dates_is_in_years(book):
    days = (book["years"] * 365).round().cast(int)
    end = pl.lit(date(2024, 1, 1)) + pl.duration(days=days)
    book = book.with_columns(days=days, start=pl.lit("01/01/2024"), end=end.dt.strftime("%d/%m/%Y"))
    dates = {"start": "start", "end": "end"}
    for spec in ({"exposure": "days", "exposure_unit": "days"}, {"exposure": None, "exposure_dates": dates}):
        np.testing.assert_allclose(Prepared.of(book, SPEC | spec).request.v, days / 365)


def test_learned_bands_find_the_steps_and_keep_a_factor_without_effect():
    generator = np.random.default_rng(0)
    x, idle = generator.integers(0, 90, 30_000), generator.normal(size=30_000)
    frame = pl.DataFrame({"x": x, "idle": idle, "y": generator.poisson(np.where((x >= 23) & (x < 61), 1.0, 0.5))})
    draft = Prepared.of(frame, {"response": "y", "family": "poisson", "features": ["x", "idle"]}).draft
    stepped, flat = draft.transform.factors
    assert {23, 61} <= set(stepped.edges)
    assert len(flat.edges) >= 3
    assert draft.warnings == []


@pytest.mark.slow
def test_a_network_that_hides_a_factor_is_flagged(book):
    hidden = {"kind": "network", "hidden": [4, 1]}
    assert Prepared.of(book, SPEC | {"transform": hidden}).draft.warnings == []
    lossy = Prepared.of(book, SPEC | {"transform": hidden | {"send_factors": False}})
    assert lossy.request.design.width == 2
    assert any("'region' cannot be recovered" in warning for warning in lossy.draft.warnings)


def test_a_level_with_one_group_only_is_flagged(system, book):
    model = system.fit(changed(book, ROW < 400, region="convent", sex="female"))
    assert warned(model, "Poor overlap", "region = convent")
    assert not warned(model, "female")
    assert not warned(system.fit(book), "overlap")


def test_unknown_noise_without_anchors_is_reported_as_not_identified(system):
    book = books.health(0)
    noisy = book.frame.with_columns(sex=np.array(["female", "male"])[privatized(book.true, 0.8, 0)])
    model = system.fit(
        noisy, system.attributes(noisy, privatized=True, keep_probability="unknown").name, **book.spec, exposure=None
    )
    # Smokers report "female" with probability 0.8 × 0.8 + 0.2 × 0.2, which bounds π from below.
    assert model.summary["keep_probability_interval"] == pytest.approx([0.68, 1], abs=0.015)
    assert model.summary["noise_identified"] is False
    assert 0.02 < model.summary["noise_sensitivity"]["mean_move"] < model.summary["noise_sensitivity"]["largest_move"]
    assert warned(model, "not identified")
    assert b"not identified" in system.actuary.report(model.id)


def test_a_severity_counts_claimants_in_its_warnings():
    generator = np.random.default_rng(0)
    region = np.repeat(["north", "south", "isle"], [600, 600, 100])
    claims = np.append(generator.random(1200) < 0.5, np.arange(100) < 5).astype(int)
    frame = pl.DataFrame({"region": region, "claims": claims, "paid": claims * generator.gamma(2, 500, 1300)})
    spec = {"response": "paid", "exposure": "claims", "family": "gamma", "features": ["region"]}
    assert any("fewer than 30 claimants" in warning for warning in Prepared.of(frame, spec).draft.warnings)
