"""The audit of a price that is charged today."""

import numpy as np
import polars as pl
import pytest

from benchmarks import books, verdicts
from benchmarks.harness import Prepared, privatized, public_book
from fairpremium.books import health_book
from insurer_service.audit.rules import BEYOND, UNDECIDED, WITHIN
from insurer_service.audit.sizes import size_interval
from insurer_service.audit.verdict import audit
from tests.public_data import data_file
from tests.system import warned


@pytest.mark.slow
@pytest.mark.parametrize(("tariff", "verdict"), [("fair", WITHIN), ("unaware", BEYOND)])
def test_verdicts_and_intervals_on_a_book_with_known_truth(tariff, verdict):
    draws = [verdicts.on_motor(tariff, seed) for seed in range(3)]
    assert [found for found, _ in draws].count(verdict) >= 2
    assert np.mean([held for _, each in draws for held in each.values()]) >= 0.85


def test_a_small_book_has_not_enough_data():
    assert verdicts.on_motor("unaware", 0, rows=3000)[0] == UNDECIDED


@pytest.mark.parametrize("size", [0, 0.3, 3])
def test_the_interval_of_a_size_holds_it_also_at_zero(size):
    generator, weights = np.random.default_rng(0), np.full(20, 1 / 20)
    held = []
    for _ in range(200):
        errors = generator.normal(size=(301, 20))
        found = size_interval(size + errors[0] + np.vstack([np.zeros(20), errors[1:]]), weights)
        held.append(found["low"] <= size <= found["high"])
    assert 0.91 <= np.mean(held) <= 0.995


@pytest.fixture(scope="module")
def health():
    book, truth = books.health(0), health_book(100_000, 0)
    year = pl.int_range(pl.len()) % 3
    return book, book.frame.with_columns(fair=truth.fair, unaware=truth.unaware, year=year)


def audited(book, frame, **spec):
    return audit(Prepared.of(frame, book.spec | spec).priced(privatized(book.true, 0.8, 0), 0.8))


@pytest.mark.slow
@pytest.mark.parametrize("spec", [{"base_price": "own"}, {"current_premium": "own", "fit": {"heads": "boosted"}}])
def test_a_price_is_judged_by_the_claims_and_not_by_itself(health, spec):
    book, frame = health
    fair, unaware = (
        audited(book, frame.with_columns(own=1.3 * pl.col(name)), audit={"tolerance": 0.04}, **spec)
        for name in ("fair", "unaware")
    )
    assert (fair["verdict"], unaware["verdict"]) == (WITHIN, BEYOND)
    assert unaware["carriers"]["factors"][0]["factor"] == "smoker"


@pytest.mark.slow
def test_a_price_level_that_moves_with_a_control_is_no_loading(health):
    book, frame = health
    flat, rising = (
        audited(
            book,
            frame.with_columns(own=pl.col("unaware") * rise ** pl.col("year")),
            current_premium="own",
            controls=["year"],
        )
        for rise in (1.0, 1.2)
    )
    for name in ("proxy_effect", "commercial_loading"):
        assert rising[name]["estimate"] == pytest.approx(flat[name]["estimate"], rel=0.02)


@pytest.mark.slow
def test_a_placebo_on_real_claims_shows_no_proxy_effect():
    """The attribute is drawn from the factors, and the tariff charges for just those."""
    data_file("beMTPL97.csv.gz")
    book = public_book("beMTPL97")
    lean = ((book["ageph"] < 35).cast(float) + (book["fuel"] == "diesel").cast(float)).to_numpy()
    spec = {"response": "nclaims", "exposure": "expo", "family": "poisson", "current_premium": "today"}
    prepared = Prepared.of(
        book.with_columns(today=book["expo"] * (1 + 0.5 * lean)), spec | {"features": ["ageph", "bm", "fuel", "power"]}
    )
    for seed in range(3):
        true = (np.random.default_rng(seed).random(len(book)) < 0.2 + 0.25 * lean).astype(int)
        found = audit(prepared.priced(privatized(true, 0.8, seed), 0.8, seed))
        assert found["proxy_verdict"] == WITHIN and found["commercial_loading"]["low"] > 0.1


def test_the_report_and_the_summary_give_the_verdict(system, health):
    book, frame = health
    name = system.attributes(frame, keep_probability=0.8).name
    spec = book.spec | {"exposure": None, "current_premium": "unaware", "holdout": 0.3}
    model = system.fit(frame, name, **spec, audit={"tolerance": 0.015}, pricing={"balance": "proportional"})
    figures, page = system.actuary.figures(model.id), system.actuary.report(model.id).decode()
    assert (model.summary["audit"]["verdict"], figures["answers"][0]["answer"]) == (BEYOND, "Yes, beyond tolerance")
    for words in ("not legal advice", "for filing", "Double lift", "tolerance of 1.5%"):
        assert words in page
    switch, fair = figures["switch"], system.prices(model)["fair_price"]
    change = (fair / fair.sum() / (frame["unaware"] / frame["unaware"].sum()) - 1).to_numpy()
    assert switch["share_paying_more"] == pytest.approx((change > 0).mean())
    assert switch["quantiles"]["5%"] == pytest.approx(np.quantile(change, 0.05), abs=0.003)
    # Today's price is the true unaware one, so the claims follow it.
    first, *_, last = switch["double_lift"]["tenths"]
    assert switch["double_lift"]["held_out"]
    assert first["fair"] < first["current"] and last["fair"] > last["current"]
    assert first["claims"] == pytest.approx(first["current"], rel=0.06)
    older = system.fit(frame, name, **spec, fit={"estimator": "posterior-mean"})
    assert "audit" not in older.summary and warned(older, "not audited")
