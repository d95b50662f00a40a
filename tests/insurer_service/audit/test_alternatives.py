"""An audit's alternatives as models, and the audit of a whole premium, through the services."""

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_parquet
from fairpremium import ServiceError
from tests.insurer_service.exports.test_exports import run_onnx
from tests.system import cli, csv, small_book, warned

POLICIES = [{"age": 30.0, "region": "north"}, {"age": 61.0, "region": "east"}]


@pytest.fixture(scope="module")
def book():
    """Most women live in the north, and today's tariff charges it 60% too much."""
    book = small_book(40_000)
    fair = 500 * (0.01 * (40 - pl.col("age")) + 0.2 * (pl.col("region") == "east")).exp()
    technical = fair * pl.when(pl.col("region") == "north").then(1.6).otherwise(1)
    return book.with_columns(fair=fair, technical=technical, premium=technical * pl.col("years"))


@pytest.fixture(scope="module")
def members(system, book):
    return system.attributes(book, keep_probability=0.9).name


OPTIONS = {"audit": {"reference": "Male", "fixed_expense": 0}, "holdout": 0.2}


@pytest.fixture(scope="module")
def model(system, book, members):
    return system.fit(book, members, current_premium="premium", **OPTIONS)


def true_gap(book, prices):
    totals = book.with_columns(price=prices).group_by("sex").agg((pl.col("price", "fair") * pl.col("years")).sum())
    female, male = totals.sort("sex").select(pl.col("price") / pl.col("fair")).to_series()
    return female / male - 1


@pytest.mark.slow
def test_each_alternative_becomes_a_model_with_the_gap_that_it_promised(system, book, members, model):
    found, spent = model.summary["audit"], system.spent(members)
    assert found["gap"]["female"]["estimate"] == pytest.approx(true_gap(book, book["technical"]), abs=0.015)
    first = found["drivers"]["female"]["factors"][0]
    assert (first["factor"], first["levels"][0]["label"]) == ("region", "north")
    assert [each["name"] for each in found["alternatives"]] == ["without", "capped", "refitted", "fair"]
    for offered in found["alternatives"]:
        adopted = system.ready(system.actuary.adopt(model.id, offered["name"]))
        prices = system.prices(adopted)["fair_price"]
        assert offered["gap"]["female"]["estimate"] == pytest.approx(true_gap(book, prices), abs=0.015)
        prices = prices * book["premium"].sum() / (prices * book["years"]).sum()
        moved = ((prices - book["technical"]).abs() * book["years"]).sum() / book["premium"].sum()
        assert offered["mean_move"] == pytest.approx(moved) and offered["deviance"] is not None
        assert b"Fair price report" in system.actuary.report(adopted.id)
    assert system.spent(members) == spent


def test_an_alternative_quotes_exports_and_goes_into_force(system, book, model, run_pmml):
    adopted = cli("model", "adopt", model.id, "refitted", "--connection", system.file).stdout.strip()
    prices = system.prices(system.actuary.model(adopted))
    assert prices.columns == ["id", "fair_price", "adjustment"]
    assert (prices["fair_price"] * book["years"]).sum() == pytest.approx(book["premium"].sum())
    assert warned(system.actuary.model(adopted), "premium_per_year")
    rows = book.head(5).select("region", premium_per_year="technical")
    system.actuary.promote("mended", adopted)
    expected = prices["fair_price"].head(5).to_list()
    assert system.actuary.quote_tariff("mended", rows.to_dicts()).fair_prices == pytest.approx(expected)
    assert system.actuary.quote(adopted, rows.to_dicts()[:1]).fair_prices == pytest.approx(expected[:1])
    assert csv(system.actuary.prices(adopted, as_parquet(rows)))["fair_price"].to_list() == pytest.approx(expected)
    exported = run_pmml(system.actuary.export(adopted, "pmml"), rows.select("region").to_dicts(), "adjustment")
    assert exported == pytest.approx(prices["adjustment"].head(5).to_list())
    calls = [system.actuary.intervals, system.actuary.coefficients, lambda id: system.actuary.reprice(id, {})]
    for call in [*calls, lambda id: system.actuary.combine([id])]:
        with pytest.raises(ServiceError, match="audit's alternative"):
            call(adopted)
    with pytest.raises(ServiceError, match="no alternatives"):
        system.actuary.adopt(adopted, "fair")
    with pytest.raises(ServiceError, match="did you mean 'capped'"):
        system.actuary.adopt(model.id, "caped")


def test_a_tariff_that_reads_the_attribute_is_rebuilt_without_it(system, book, members):
    surcharged = pl.col("fair") * pl.col("years") * pl.when(pl.col("sex") == "male").then(1.15).otherwise(1)
    model = system.fit(book.with_columns(premium=surcharged), members, current_premium="premium")
    found = model.summary["audit"]
    assert (found["reference"], found["verdict"]) == ("male", "beyond tolerance")
    assert found["direct"]["female"]["estimate"] == pytest.approx(1 / 1.15 - 1, abs=0.005)
    assert "direct use" in found["finding"] and [each["name"] for each in found["alternatives"]] == ["rebuilt", "fair"]
    rebuilt = system.ready(system.actuary.adopt(model.id, "rebuilt"))
    assert abs(true_gap(book, system.prices(rebuilt)["fair_price"])) < 0.005
    quoted = system.actuary.quote(rebuilt.id, POLICIES).fair_prices
    np.testing.assert_allclose(run_onnx(system.actuary.export(rebuilt.id, "onnx"), POLICIES)["fair_price"], quoted)


WHOLE = {"family": "frequency-severity", "response": "amount", "count": "claims"}


@pytest.mark.parametrize("spec", [{}, WHOLE])
def test_a_mistyped_reference_spends_nothing(system, book, members, spec):
    spent = system.spent(members)
    with pytest.raises(ServiceError, match="'men', which is not a level"):
        system.fit(book, members, current_premium="premium", audit={"reference": "men"}, **spec)
    assert system.spent(members) == spent


@pytest.mark.slow
@pytest.mark.parametrize("release_epsilon", [None, 4])
def test_a_base_price_goes_with_a_whole_premium(system, release_epsilon, run_pmml):
    """Women claim 65% more often, and 25% more each time. The base price is the true unaware one, with a loading."""
    book, female = small_book(60_000, seed=1), pl.col("sex") == "female"
    share = pl.when(pl.col("region") == "north").then(0.75).otherwise(0.35)
    fair = 1000 * (0.01 * (40 - pl.col("age")) + 0.2 * (pl.col("region") == "east")).exp()
    book = book.with_columns(
        amount=pl.col("amount") * pl.when(female).then(1.25 * 550 / 400).otherwise(1),
        fair=fair,
        technical=fair * (1 + share * (1.25 * np.exp(0.5) - 1)),
    )
    members = system.attributes(book, keep_probability=0.9, release_epsilon=release_epsilon).name
    model = system.fit(book, members, base_price="technical", **WHOLE, **OPTIONS)
    prices, found = system.prices(model), model.summary["audit"]
    assert prices["unaware_price"].to_list() == pytest.approx(book["technical"].to_list())
    assert (
        (book["technical"] / book["fair"]).log().std()
        > 0.12
        > 0.015
        > (prices["fair_price"] / book["fair"]).log().std()
    )
    assert prices["adjustment"].mean() == pytest.approx(1, abs=0.03)
    assert found["verdict"] == "beyond tolerance" and model.summary.get("release_epsilon", 1) == pytest.approx(1, 1e-3)
    assert found["gap"]["female"]["low"] < true_gap(book, book["technical"]) < found["gap"]["female"]["high"]
    assert not warned(model, "not tested") and not warned(model, "not audited") and not warned(model, "flat price")
    policies = book.head(4).select(pl.col("age").cast(float), "region", "technical").to_dicts()
    expected = prices["fair_price"].head(4).to_list()
    for quoted in (
        system.actuary.quote(model.id, policies).fair_prices,
        [system.actuary.quote(model.id, [policy]).fair_prices[0] for policy in policies],
        run_onnx(system.actuary.export(model.id, "onnx"), policies)["fair_price"],
        run_pmml(system.actuary.export(model.id, "pmml"), policies),
        system.prices(system.ready(system.actuary.reprice(model.id, {})))["fair_price"].head(4),
    ):
        np.testing.assert_allclose(quoted, expected, rtol=1e-9)
    bounds = csv(system.actuary.intervals(model.id))
    assert 0 < (bounds["standard_error"] / bounds["fair_price"]).mean() < 0.03
    assert b"Change the tariff" in system.actuary.report(model.id)
    mended = system.ready(system.actuary.adopt(model.id, "refitted"))
    assert abs(true_gap(book, system.prices(mended)["fair_price"])) < 0.025
