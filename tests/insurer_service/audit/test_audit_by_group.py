"""The gap and direct use, on books whose truth is known. benchmarks/real_tariffs.py has the same cases at full size."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from benchmarks import real_tariffs
from benchmarks.harness import Prepared, privatized, public_book
from benchmarks.placebo import head_ratio
from benchmarks.shared_fit import Columns, SharedFit, gap_findings, three_findings
from benchmarks.territories import SPEC, StateBook
from insurer_service.audit.rules import BEYOND, UNDECIDED, WITHIN
from insurer_service.audit.verdict import audit
from tests.public_data import data_file

AUDITED = {"response": "claims", "family": "poisson", "current_premium": "today"}


def holds(interval, truth):
    return interval["low"] <= truth <= interval["high"]


def audited(frame, true, keep=0.8, epsilon=None, missing=0, **spec):
    return audit(Prepared.of(frame, AUDITED | spec).priced(privatized(true, keep, 0, missing), keep, 0, epsilon))


@pytest.fixture(scope="module")
def illinois():
    data_file("us/illinois.csv.gz")
    book = StateBook.simulate("illinois", 100_000, seed=0, cost_ratio=1.3)
    return book, Columns(Prepared.of(book.frame.with_columns(today=book.fair), SPEC | AUDITED))


@pytest.fixture(scope="module", params=[None, 1.0], ids=["exact", "private"])
def fitted(request, illinois):
    book, columns = illinois
    return book, SharedFit.of(columns, privatized(book.true, 0.8, 0), 0.8, 0, request.param)


def test_a_real_tariff_that_overcharges_is_convicted(fitted):
    book, fit = fitted
    tariff = book.real_tariff("premium_14")
    found, truth = gap_findings(fit.with_tariff(tariff, 0, fixed_expense=0)), book.true_gaps(tariff)[0]
    assert (found["reference"], found["gap_verdict"], found["direct_verdict"]) == ("a", BEYOND, WITHIN)
    assert truth > 0.2 and holds(found["gap"]["b"], truth) and holds(found["cost_difference"]["b"], 0.3)
    overpaid = np.sum((tariff - book.fair * tariff.sum() / book.fair.sum())[book.true == 1])
    assert holds(found["money"]["b"]["total"], overpaid)
    assert holds(found["money"]["b"]["per_policy"], overpaid / book.true.sum())


@pytest.mark.slow
def test_the_true_fair_price_is_not_convicted_and_the_unaware_one_is(fitted):
    book, fit = fitted
    fair = three_findings(fit.with_tariff(book.fair_tariff(0.2), 0, fixed_expense=0.2))
    assert fair["verdict"] != BEYOND and holds(fair["gap"]["b"], 0) and fair["proxy_effect"]["low"] == 0
    unaware = three_findings(fit.with_tariff(book.unaware, 0))
    assert unaware["verdict"] == unaware["proxy_verdict"] == BEYOND
    assert holds(unaware["proxy_effect"], real_tariffs.true_proxy_effect(book))


def test_a_surcharge_on_a_group_is_direct_use(fitted):
    book, fit = fitted
    found = gap_findings(fit.with_tariff(book.fair_tariff(0.2) * (1 + 0.15 * book.true), 0))
    assert found["direct_verdict"] == BEYOND and found["direct"]["b"]["estimate"] == pytest.approx(0.15, abs=0.02)


@pytest.mark.slow
def test_a_planted_driver_comes_first_and_an_alternative_removes_it(fitted):
    book, fit = fitted
    found = audit(fit.with_tariff(real_tariffs.with_dear_areas(book), 0, fixed_expense=0))
    drivers = found["drivers"]["b"]
    parts = [factor["part"]["estimate"] for factor in drivers["factors"]]
    assert drivers["factors"][0]["factor"] == "zip" and abs(drivers["unassigned"]) < 0.15 * parts[0]
    assert sum(parts) + drivers["direct_use"] + drivers["unassigned"] == pytest.approx(found["gap"]["b"]["estimate"])
    assert real_tariffs.planted_driver(found, "zip")["left"] < 0.25


def thin_territories(seed, rows=24_000, areas=400):
    """The risk of an area goes with its share of the second group, which has no effect of its own."""
    generator = np.random.default_rng(seed)
    shares, area = generator.beta(0.6, 0.9, areas), generator.integers(0, areas, rows)
    claims = generator.poisson(0.5 * np.exp(0.5 * shares[area]))
    return pl.DataFrame({"area": area, "claims": claims}), (generator.random(rows) < shares[area]).astype(int)


@pytest.mark.slow
def test_thin_territories_do_not_pass_for_a_cost_of_the_group():
    spec, ratios = {"response": "claims", "family": "poisson", "features": ["area"], "categorical": ["area"]}, []
    for seed in range(4):
        frame, true = thin_territories(seed)
        ratios.append(head_ratio(Prepared.of(frame, spec).priced(true, 1, seed))[0])
    assert np.mean(ratios) == pytest.approx(1, abs=0.02)


@pytest.fixture(scope="module")
def motor():
    """The second group is younger, also within a band of ages, and so is the riskier one."""
    generator, rows = np.random.default_rng(0), 40_000
    true = (generator.random(rows) < 0.35).astype(int)
    age = np.clip(generator.normal(np.where(true, 33, 50), 12), 18, 85).round(1)
    risk = 0.3 + 2.5 * np.exp(-(age - 18) / 10)
    return pl.DataFrame({"age": age, "claims": generator.poisson(risk), "today": 400 * risk}), true


def with_costlier_group(frame, true):
    """The second group claims half as much again."""
    return frame.with_columns(claims=pl.col("claims") + np.random.default_rng(1).poisson(frame["today"] / 800 * true))


BANDED = {"features": ["age"], "transform": {"edges": {"age": [35, 55]}}}


@pytest.mark.slow
def test_a_price_that_follows_age_within_its_bands_is_no_direct_use(motor):
    found = audited(*motor, **BANDED, audit={"fixed_expense": 0})
    assert abs(found["direct"]["b"]["estimate"]) < 0.001
    assert found["direct_verdict"] == found["gap_verdict"] == WITHIN and holds(found["gap"]["b"], 0)


@pytest.mark.slow
def test_wide_bands_hide_neither_a_surcharge_nor_a_groups_own_cost(motor):
    frame, true = motor
    surcharged = audited(frame.with_columns(today=frame["today"] * (1 + 0.15 * true)), true, **BANDED)
    assert surcharged["direct"]["b"]["estimate"] == pytest.approx(0.15, abs=0.01)
    found = audited(with_costlier_group(frame, true), true, **BANDED, audit={"fixed_expense": 0})
    assert holds(found["gap"]["b"], 0) and holds(found["cost_difference"]["b"], 0.5)


@pytest.mark.slow
def test_a_flat_fee_is_no_gap_and_the_assumed_share_is_stated(motor):
    frame, true = motor
    frame = frame.with_columns(today=0.25 * pl.col("today").mean() + 0.75 * pl.col("today"))
    ignored, given, assumed = (
        audited(frame, true, **BANDED, audit=options) for options in ({"fixed_expense": 0}, {"fixed_expense": 0.25}, {})
    )
    assert ignored["gap_verdict"] == BEYOND and "less than 'a'" in " ".join(ignored["findings"])
    assert given["gap_verdict"] == assumed["gap_verdict"] == WITHIN
    assert (given["fixed_expense_is_assumed"], assumed["fixed_expense_is_assumed"]) == (False, True)
    assert assumed["fixed_expense"] == pytest.approx(0.25, abs=0.05)


@pytest.mark.slow
def test_the_reference_only_turns_the_comparison_round(motor):
    frame, true = motor
    frame = frame.with_columns(today=pl.col("today") * (1 + 0.1 * true))
    first, second = (audited(frame, true, **BANDED, audit={"reference": level, "fixed_expense": 0}) for level in "aB")
    assert (first["reference"], second["reference"], first["overcharge"]) == ("a", "b", second["overcharge"])
    for name in ("gap", "direct"):
        assert (1 + first[name]["b"]["low"]) * (1 + second[name]["a"]["high"]) == pytest.approx(1)


@pytest.mark.slow
def test_a_fair_tariff_is_not_convicted_where_a_costlier_group_rarely_answers(motor):
    frame, true = motor
    costly = with_costlier_group(frame, true)
    found = audited(costly, true, keep=0.9, missing=np.where(true, 0.75, 0.3), **BANDED, audit={"fixed_expense": 0})
    assert holds(found["gap"]["b"], 0) and found["cost_difference"]["b"]["low"] > 0.2


def test_a_small_group_is_named_and_the_verdict_allows_for_each_comparison():
    generator, rows = np.random.default_rng(0), 60_000
    true, region = generator.choice(4, rows, p=[0.5, 0.3, 0.19, 0.01]), generator.integers(0, 3, rows)
    risk = 1 + 0.5 * region
    frame = pl.DataFrame({"region": region, "claims": generator.poisson(risk), "today": risk})
    frame = frame.with_columns(today=pl.col("today") * generator.lognormal(0, 0.5, rows))
    found = audited(frame, true, keep=0.6, features=["region"])
    verdicts = {level: each["verdict"] for level, each in found["by_group"]["gap"].items()}
    assert verdicts == {"b": WITHIN, "c": WITHIN, "d": UNDECIDED} and found["verdict"] == UNDECIDED
    assert "'d'" in found["finding"] and "'c'" not in found["finding"]
    plain, judged = found["gap"]["b"], found["by_group"]["gap"]["b"]["interval"]
    widths = [np.log1p(each["high"]) - np.log1p(each["low"]) for each in (plain, judged)]
    assert widths[1] / widths[0] == pytest.approx(norm.isf(0.025 / 3) / 1.96)


def test_a_group_that_alone_can_be_measured_is_not_said_to_pay_its_due():
    generator, rows = np.random.default_rng(0), 4000
    true, region = (generator.random(rows) < 0.02).astype(int), generator.integers(0, 3, rows)
    frame = pl.DataFrame({"region": region, "claims": generator.poisson(0.1, rows), "today": 1.0 + region})
    found = audited(frame, true, features=["region"])
    assert found["gap"] == {"b": None} and found["overcharge"] == found["money"] == {"a": None, "b": None}


def test_a_few_premiums_that_were_changed_by_hand_do_not_give_their_groups_away(motor):
    frame, true = motor
    frame = frame.with_columns(today=pl.when(pl.int_range(pl.len()) == 7).then(3000.0).otherwise(1 + pl.col("age")))
    prepared, reported = Prepared.of(frame, AUDITED | BANDED), true.copy()
    ratios = []
    for reported[7] in (0, 1):
        drawn = prepared.priced(reported, 1).evidence[0].result.group_audits[0].log_price_ratios
        ratios.append(drawn[:, 1] - drawn[:, 0])
    assert abs(ratios[0][0] - ratios[1][0]) < 2 * ratios[0][1:].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "tolerance"), [("nclaims", "poisson", 0.05), ("amount", "tweedie", 0.12)]
)
def test_on_real_claims_a_placebo_finds_no_gap_and_a_planted_one_is_found(response, family, tolerance):
    """Uncapped amounts give an interval of about ±7%, so they need the wider tolerance."""
    data_file("beMTPL97.csv.gz")
    book = public_book("beMTPL97").with_columns(cell=pl.col("bm").clip(0, 11) * 2 + (pl.col("fuel") == "diesel"))
    lean = ((book["bm"] > 3).cast(float) + (book["fuel"] == "diesel").cast(float)).to_numpy()
    true = (np.random.default_rng(0).random(len(book)) < 0.1 + 0.4 * lean).astype(int)
    book = book.with_columns(today=pl.col("expo") * (pl.col(response).sum() / pl.col("expo").sum()).over("cell"))
    spec = {"response": response, "family": family, "exposure": "expo", "features": ["bm", "fuel", "ageph"]}
    for loading, verdict in ((0, WITHIN), (0.5, BEYOND)):
        tariff = book["today"].to_numpy() * (1 + loading * lean)
        truth = np.divide(*(np.bincount(true, tariff) / np.bincount(true, book["today"]))[::-1]) - 1
        options = {"fixed_expense": 0, "reference": "a", "gap_tolerance": tolerance}
        found = audited(book.with_columns(today=tariff), true, **spec, audit=options)
        assert found["gap_verdict"] == verdict and holds(found["gap"]["b"], truth)
