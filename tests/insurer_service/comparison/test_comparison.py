import json

import numpy as np
import polars as pl
import pytest
from scipy.special import xlogy

from fairpremium import ServiceError
from tests.system import SPEC, cli, csv, small_book
from tests.tariff_users import has

WHOLE = {"family": "frequency-severity", "response": "amount", "count": "claims"}


@pytest.fixture(scope="module")
def large():
    return small_book(12_000, seed=4)


@pytest.fixture(scope="module")
def pair(system, large):
    members, portfolio = system.attributes(large).name, system.portfolio(large)
    specs = [SPEC | {"features": features, "holdout": 0.3} for features in (["region"], ["age", "region"])]
    return [system.ready(system.actuary.fit(portfolio, members, spec)) for spec in specs]


def prices_on(system, model, frame):
    return csv(system.actuary.prices(model.id, frame.write_csv().encode()))["fair_price"].to_numpy()


def test_every_figure_equals_one_worked_out_from_the_price_lists(system, pair):
    newer = small_book(8000, seed=5)
    found = system.actuary.compare(*(each.id for each in pair), system.portfolio(newer))
    old, new = (prices_on(system, each, newer) for each in pair)
    years, claims, change = newer["years"].to_numpy(), newer["claims"].to_numpy(), new / old - 1
    assert found["total_premium"] == pytest.approx(
        {"old": old @ years, "new": new @ years, "change": new @ years / (old @ years) - 1}
    )
    spread = found["price_changes"]
    assert spread["share_moving_beyond"]["10%"] == pytest.approx(years[abs(change) > 0.1].sum() / years.sum())
    assert years[change < spread["quantiles"]["25%"] - 1e-9].sum() < 0.25 * years.sum()
    assert years[change < spread["quantiles"]["25%"] + 1e-9].sum() >= 0.25 * years.sum()
    youngest = found["segments"]["rising_most"][0]
    rows = (newer["age"] < float(youngest["label"].removeprefix("<"))).to_numpy()
    assert youngest["change"] == pytest.approx(new[rows] @ years[rows] / (old[rows] @ years[rows]) - 1)
    deviances = [
        2 * (xlogy(claims, claims / (each * years)) - claims + each * years).sum() / years.sum() for each in (old, new)
    ]
    assert [found["held_out_deviance"][side] for side in ("old", "new")] == pytest.approx(deviances)
    assert found["held_out_deviance"]["difference"]["high"] < 0
    assert (found["fields_added"], found["fields_dropped"], found["warnings"]) == (["age"], [], [])


def test_on_the_fitted_file_only_the_rows_that_both_held_out_are_scored(system, pair, large):
    found = system.actuary.compare(*(each.id for each in pair))["held_out_deviance"]
    assert found["rows"] == pair[0].summary["validation"]["rows"]
    assert [found["old"], found["new"]] == pytest.approx(
        [each.summary["validation"]["fair"]["deviance"] for each in pair]
    )
    without_holdout = system.actuary.compare(pair[0].id, system.fit(large).id)
    assert without_holdout["held_out_deviance"] is None and has(without_holdout["warnings"], "held out of both")


def test_a_model_does_not_differ_from_itself(system, pair):
    found = system.actuary.compare(pair[1].id, pair[1].id)
    assert found["total_premium"]["change"] == found["held_out_deviance"]["difference"]["high"] == 0
    assert found["segments"] == {"falling_most": [], "rising_most": []}
    assert b"No clear difference" in system.actuary.comparison_page(pair[1].id, pair[1].id)


def test_a_file_with_new_levels_and_no_claims_is_compared_as_far_as_it_can_be(system, pair):
    quotes = pl.DataFrame({"age": [20, 50, 70], "region": ["north", "<b>mars", "east"]})
    found = system.actuary.compare(pair[0].id, pair[1].id, system.portfolio(quotes))
    assert (found["rows"], found["held_out_deviance"]) == (2, None)
    assert has(found["warnings"], "refuses 1 policy") and has(found["warnings"], "no exposure")
    with pytest.raises(ServiceError, match="lacks 'age'"):
        system.actuary.compare(pair[0].id, pair[1].id, system.portfolio(quotes.drop("age")))


def test_counts_are_not_scored_against_amounts_but_two_kinds_of_premium_are(system, large, pair):
    whole, tweedie = (
        system.fit(large, holdout=0.3, **spec) for spec in (WHOLE, {"family": "tweedie", "response": "amount"})
    )
    assert has(system.actuary.compare(pair[1].id, whole.id)["warnings"], "numbers of claims and the other amounts")
    found = system.actuary.compare(tweedie.id, whole.id)["held_out_deviance"]
    assert [found["old"], found["new"]] == pytest.approx(
        [each.summary["validation"]["fair"]["deviance"] for each in (tweedie, whole)]
    )


def test_the_command_compares_models_whose_uploads_have_different_columns(system, large, tmp_path):
    large.with_columns(premium=pl.col("years") * np.where(large["sex"] == "female", 2, 1)).write_csv(
        tmp_path / "book.csv"
    )
    members, models, connection = system.attributes(large).name, [], ("--connection", system.file)
    for feature in ("age", "region"):
        spec = SPEC | {"features": [feature], "holdout": 0.3, "current_premium": "premium"}
        (tmp_path / "spec.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in spec.items()))
        fit = ("model", "fit", tmp_path / "spec.toml", "--policies", tmp_path / "book.csv", "--attribute-set", members)
        models.append(cli(*fit, *connection).stdout.strip())
    printed = cli("model", "compare", *models, "--page", tmp_path / "page.html", *connection).stdout
    assert "The held-out deviance goes from" in printed and printed.count("says: beyond tolerance") == 2
    assert (tmp_path / "page.html").read_text().count("This is the audit of the price") == 2


def test_fitted_rows_in_another_file_are_not_taken_for_held_out_ones(system, pair, large):
    def scored(frame):
        return system.actuary.compare(*(each.id for each in pair), system.portfolio(frame))["held_out_deviance"]

    own = system.actuary.compare(*(each.id for each in pair))["held_out_deviance"]
    reordered = scored(large.reverse())
    assert [reordered[key] for key in ("rows", "old", "new")] == pytest.approx([own["rows"], own["old"], own["new"]])
    assert scored(pl.concat([large, small_book(1000, seed=6)]))["rows"] == own["rows"] + 1000
    # The same people in a later year are new data.
    assert scored(small_book(large.height, seed=7).with_columns(large["id"]))["rows"] == large.height
