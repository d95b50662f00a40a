"""The holdout's yardstick, levels that were never fitted, and the last check of what was read."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from fairpremium import ServiceError
from tests.system import small_book, warned

LATEST = {"column": "year", "from": 2023}


def yearly_book(rows=6000):
    draw = np.random.default_rng(5)
    year, region = draw.integers(2020, 2024, rows), draw.choice(["north", "south"], rows)
    # The first year is the largest, so it would be the wrong stand-in for the last.
    year[: rows // 5] = 2020
    scale = draw.choice([0.5, 1.0, 2.0], rows)
    return small_book(rows).with_columns(
        year=year,
        region=region,
        scale=scale,
        noise=draw.choice(list("abcdef"), rows),
        years=1.0,
        by_year=draw.poisson(0.2 * 1.6 ** (year - 2020) * scale),
        claims=draw.poisson(0.2 * 1.4 ** (year - 2020) * np.where(region == "south", 2, 1)),
    )


def test_noise_does_not_beat_a_flat_price_that_has_the_same_control_and_offset(system):
    book = yearly_book().with_columns(part=pl.int_range(pl.len()) % 3)
    spec = {"response": "by_year", "features": ["noise"], "controls": ["year"], "offset": "scale"}
    model = system.fit(book, holdout={"column": "part", "from": 2}, **spec)
    design, held = book.select("year").to_dummies().to_numpy().astype(float), (book["part"] == 2).to_numpy()
    y, scale, poisson = book["by_year"].to_numpy(), book["scale"].to_numpy(), sm.families.Poisson()
    fit = sm.GLM(y[~held], design[~held], poisson, exposure=scale[~held]).fit()
    expected = poisson.deviance(y[held], fit.predict(design[held], exposure=scale[held])) / held.sum()
    assert model.summary["validation"]["flat"]["deviance"] == pytest.approx(expected, rel=1e-3)
    assert warned(model, "no better than one flat price with the same controls")


@pytest.mark.parametrize("spec", [{}, {"categorical": ["year"]}], ids=["banded", "levels"])
def test_a_held_out_year_is_named_and_priced_as_the_year_before(system, spec):
    book = yearly_book()
    model = system.fit(book, features=["region"], controls=["year"], holdout=LATEST, **spec)
    assert warned(model, "no fitted level for", "2023", "at the level of", "2022") and not warned(model, "thin")
    before, held = (book.filter(pl.col("year") == year)["claims"].to_numpy() for year in (2022, 2023))
    scores = model.summary["validation"]
    flat = sm.families.Poisson().deviance(held, np.full(len(held), before.mean())) / len(held)
    assert scores["flat"]["deviance"] == pytest.approx(flat, rel=0.005) and scores["fair"]["deviance"] < 0.97 * flat


def test_the_bernoulli_deviance_is_that_of_the_chance_of_a_claim(system):
    book = small_book(6000).with_columns(claims=(pl.col("claims") > 0).cast(int), part=pl.int_range(pl.len()) % 2)
    model = system.fit(book, family="bernoulli", holdout={"column": "part", "from": 1})
    held = system.prices(model).with_columns(book["claims", "years", "part", "sex"]).filter(part=1)
    own = pl.when(sex="female").then("best_estimate_female").otherwise("best_estimate_male")
    for name, price, tolerance in (("fair", pl.col("fair_price"), 1e-9), ("best_estimate", own, 0.005)):
        chance = held.select(price * pl.col("years")).to_series().to_numpy()
        expected = sm.families.Binomial().deviance(held["claims"].to_numpy(), chance) / held["years"].sum()
        assert model.summary["validation"][name]["deviance"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
def test_the_limit_on_levels_applies_once_thin_ones_are_merged(system):
    rows = 60_000
    code = np.where(np.arange(rows) < 4000, np.arange(rows) % 4, np.arange(rows))
    book = small_book(rows).with_columns(postcode=pl.Series(code).cast(str) + "X", today=pl.col("years") * 300)
    model = system.fit(book, features=["postcode"], current_premium="today")
    assert warned(model, "merged into '(other)'", "55,995 more") and system.prices(model)["fair_price"].n_unique() == 5
    assert system.actuary.quote(model.id, [{"postcode": "59999X"}]).fair_prices == [
        system.prices(model)["fair_price"][-1]
    ]
    with pytest.raises(ServiceError, match="56,004 levels once the thin ones are merged"):
        system.fit(book, features=["postcode"], transform={"min_level_people": 1})


def test_the_summary_says_what_was_read(model, book):
    read = model.summary["read"]
    assert (read["policies"], read["claims"], read["mean_claim"]) == (len(book), book["claims"].sum(), None)
    assert read["frequency"] == pytest.approx(book["claims"].sum() / book["years"].sum())
    assert not warned(model, "implausible")


FIRST = pl.int_range(pl.len()) == 0


@pytest.mark.parametrize(
    ("changes", "spec", "words"),
    [
        ({"years": pl.when(FIRST).then(100).otherwise("years")}, {}, "In row 1, the exposure is up to 100 years"),
        ({"years": (pl.col("years") * 365).round()}, {}, 'set exposure_unit to "days"'),
        ({"years": 2019 + pl.col("age") % 5}, {}, "looks like a calendar year"),
        ({}, {"exposure_unit": "days"}, "A typical row has only"),
        ({}, {"response": "amount"}, "claims a year is implausible"),
        ({"claims": pl.col("claims") / pl.col("years")}, {}, "not a rate"),
        (
            {"amount": pl.when(FIRST).then(99_999).otherwise("amount")},
            {"response": "amount", "family": "tweedie"},
            "unknown",
        ),
    ],
)
def test_implausible_figures_come_first_among_the_warnings(system, changes, spec, words):
    model = system.fit(small_book().with_columns(**changes), **spec)
    assert words in model.summary["warnings"][0]
