from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from fairpremium import ServiceError
from tests.system import small_book, warned

ROW = pl.int_range(pl.len())
ONE = (ROW == 0).cast(float)
IDENTITY = {"transform": {"kind": "identity"}}


def refusal(system, book, attribute_set=None, **spec):
    with pytest.raises(ServiceError) as raised:
        system.fit(book, attribute_set, **spec)
    assert raised.value.status == 422
    return raised.value.detail


def test_people_are_counted_not_rows(system, book):
    assert "at least 100 different people" in refusal(system, pl.concat([book.head(99)] * 30))


def test_no_ids_in_common_reads_like_too_few(system, book):
    few = refusal(system, book, system.attributes(book.head(5)).name)
    assert "no ids in common" in few
    assert few == refusal(system, book, system.attributes(small_book(500, seed=1)).name)


def test_a_tiny_group_is_refused(system, book):
    book = book.with_columns(sex=pl.when(ROW < 9).then(pl.lit("other")).otherwise("sex"))
    assert "a group has fewer than 10 matched people" in refusal(system, book)


@pytest.mark.parametrize("people", [1, 5])
def test_a_number_that_marks_a_few_people_is_refused(system, book, people):
    detail = refusal(system, book.with_columns(mark=(people > ROW).cast(int)), features=["age", "mark"], **IDENTITY)
    assert "singles out a few people" in detail
    assert detail.endswith("This concerns: mark.")


def test_a_level_is_judged_by_its_matched_people(system, book):
    padded = book.with_columns(region=pl.when(ROW < 100).then(pl.lit("west")).otherwise("region"))
    assert refusal(system, padded, system.attributes(book.slice(99)).name).endswith("This concerns: region = west.")


def test_repeating_a_person_does_not_hide_them(system, book):
    marked = pl.concat([book.head(1)] * 200 + [book]).with_columns(mark=(pl.col("id") == book["id"][0]).cast(int))
    assert "singles out a few people" in refusal(system, marked, features=["mark"], **IDENTITY)


def test_two_factors_that_differ_in_one_row_are_refused(system, book):
    twin = book.with_columns(twin=pl.col("age") + ONE)
    assert "singles out a few people" in refusal(system, twin, features=["age", "twin"], **IDENTITY)


@pytest.mark.parametrize(
    ("change", "spec", "cause"),
    [
        ({"claims": 1 + ONE, "years": 1}, {}, "responses"),
        ({"claims": ONE}, {}, "responses"),
        ({"claims": pl.col("claims") + 5000 * ONE}, {}, "responses"),
        ({"claims": pl.col("years") * (1 + 5 * ONE)}, {}, "responses"),
        ({"claims": (pl.col("age") / 20).exp() + ONE, "years": 1}, IDENTITY, "responses"),
        ({"years": 1 + 0.001 * ONE}, {}, "exposures"),
        ({"today": pl.col("years") * (100 + 1e4 * ONE)}, {"current_premium": "today"}, "premiums"),
    ],
    ids=["equal but one", "one claim", "one giant", "equal rates but one", "exact but one", "exposure", "premium"],
)
@pytest.mark.parametrize("estimator", ["residual", "posterior-mean"])
def test_a_column_that_singles_out_one_person_is_refused(system, book, change, spec, cause, estimator):
    detail = refusal(system, book.with_columns(**change), **spec, fit={"estimator": estimator})
    assert f"the {cause} single out a few people" in detail


def test_a_levels_only_claimant_does_not_show_in_the_heads(system, book):
    west = pl.when(ROW < 300)
    book = book.with_columns(
        region=west.then(pl.lit("west")).otherwise("region"), claims=west.then(20 * ONE).otherwise("claims")
    )
    gaps = []
    for sex in ("female", "male"):
        claimant = book.with_columns(sex=pl.when(ROW == 0).then(pl.lit(sex)).otherwise("sex"))
        prices = system.prices(system.fit(claimant, features=["region"])).row(0, named=True)
        gaps.append(np.log(prices["best_estimate_female"] / prices["best_estimate_male"]))
    # On its own, the level's gap would swing by several units with this one report.
    assert 0 < gaps[0] - gaps[1] < 0.1
    flat = book.with_columns(claims=west.then(pl.col("years") + 20 * ONE).otherwise("claims"))
    assert "within a level" in refusal(system, flat, features=["region"], fit={"estimator": "corrected-risk"})


def test_a_copy_of_the_attribute_is_refused(system, book):
    name = system.attributes(book, keep_probability=0.8).name
    detail = refusal(system, book.with_columns(title=pl.col("sex")), name, features=["age", "title"])
    assert "sensitive attribute itself" in detail
    assert detail.endswith("This concerns: title.")


@pytest.mark.parametrize("estimator", ["residual", "posterior-mean"])
def test_a_small_held_out_part_gets_no_figure_from_the_ttp(system, book, estimator):
    model = system.fit(book, holdout=0.005, fit={"estimator": estimator})
    assert model.summary["validation"]["best_estimate"]["deviance"] is None
    assert warned(model, "left out its figures for the held-out part")


@pytest.mark.slow
def test_the_budget_holds_under_concurrent_requests_and_restarts(site, new_database, book):
    system = site(ttp={"fit_budget": 4, **new_database()}).serve("ttp", "insurer")
    system.spawn("insurer", "second insurer", port=0)
    name = system.attributes(book).name
    refusal(system, book.head(99), name)

    def outcome(_):
        try:
            return system.fit(book, name).status
        except ServiceError as error:
            return error.detail

    with ThreadPoolExecutor(8) as pool:
        outcomes = list(pool.map(outcome, range(8)))
    assert (outcomes.count("ready"), sum("budget of 4 fits" in each for each in outcomes)) == (3, 5)
    system.processes["ttp"].kill()
    system.processes["ttp"].wait()
    assert "budget" in refusal(system.serve("ttp"), book, name)
    operator = system.http("ttp", "operator")
    assert operator.put(f"/v1/budgets/insurer/{name}", json={"fits": 5}).json()["fits_spent"] == 4
    assert system.fit(book, name).status == "ready"
    actions = [entry["action"] for entry in operator.get("/v1/audit").json()]
    assert [actions.count(f"fit {what}") for what in ("opened", "ready", "failed", "over budget")] == [5, 4, 1, 6]
