import json
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats

from benchmarks.harness import as_parquet
from fairpremium import ServiceError
from tests.system import SPEC, cli, csv, small_book
from tests.tariff_users import has, new_name

ROWS = 30_000
WHOLE = {"family": "frequency-severity", "response": "amount", "count": "claims"}


@pytest.fixture(scope="module")
def fitted(system):
    return system.fit(small_book(ROWS, seed=10))


def review(system, model, frame, **options):
    return system.actuary.review(model.id, system.portfolio(frame), **options)


def with_more_claims(frame, where, share=0.2):
    chance = np.where(frame.select(where).to_series(), share, 0)
    return frame.with_columns(claims=frame["claims"] + np.random.default_rng(0).binomial(frame["claims"], chance))


def alarms(found):
    return [(alarm["kind"], alarm["factor"], alarm["level"]) for alarm in found["alarms"]]


def test_the_figures_equal_those_worked_out_from_the_price_list(system, fitted):
    newer = small_book(3000, seed=11)
    found = review(system, fitted, newer)
    priced = newer.hstack(csv(system.actuary.prices(fitted.id, newer.write_csv().encode())).drop("id"))
    priced = priced.with_columns(expected=pl.col("unaware_price") * pl.col("years"))
    actual, expected = priced["claims"].sum(), priced["expected"].sum()
    assert (found["actual"], found["expected"]) == pytest.approx((actual, expected))
    assert found["actual_over_premium"] == pytest.approx(actual / (priced["fair_price"] * priced["years"]).sum())
    # Garwood's interval, which the error of the fit and the groups' unlike claims widen a little.
    ratio, exact = (
        found["actual_over_expected"],
        stats.chi2.ppf([0.025, 0.975], [2 * actual, 2 * actual + 2]) / 2 / expected,
    )
    assert 1 < (ratio["high"] - ratio["low"]) / np.ptp(exact) < 1.12
    assert ratio["low"] < 1 < ratio["high"] and found["alarms"] == found["new_levels"] == found["warnings"] == []

    region = found["factors"][1]
    totals = priced.group_by("region").agg(pl.sum("claims", "expected")).sort("region")
    assert [(each["actual"], each["expected"]) for each in region["levels"]] == [
        pytest.approx(row[1:]) for row in totals.rows()
    ]
    p, q = (np.array([each[key] for each in region["levels"]]) for key in ("exposure_share", "exposure_share_at_fit"))
    assert region["drift"]["index"] == pytest.approx(stats.entropy(p, q) + stats.entropy(q, p), rel=0.01)


def test_a_rise_is_pinned_on_its_segment_or_on_the_whole_book(system, fitted):
    newer = small_book(ROWS, seed=12)
    in_east = review(system, fitted, with_more_claims(newer, pl.col("region") == "east"))
    assert alarms(in_east) == [("claims", "region", "east")]
    assert in_east["alarms"][0]["change"] == pytest.approx(0.2, abs=0.06)
    everywhere = with_more_claims(newer, pl.col("age") > 0)
    assert alarms(review(system, fitted, everywhere)) == [("claims", None, None)]
    both = review(system, fitted, with_more_claims(everywhere, pl.col("region") == "south", 0.3))
    assert set(alarms(both)) == {("claims", None, None), ("claims", "region", "south")}


def test_drift_new_levels_and_odd_numbers_are_reported(system, fitted):
    newer = (
        small_book(ROWS, seed=12).with_row_index().filter((pl.col("region") != "north") | (pl.col("index") % 4 == 0))
    )
    newer = newer.with_columns(
        region=pl.when(pl.col("index") % 100 == 0).then(pl.lit("<i>west")).otherwise("region"),
        age=pl.when(pl.col("index") == 4).then(340).when(pl.col("index") != 8).then("age"),
    )
    found = review(system, fitted, newer)
    assert alarms(found) == [("drift", "region", None)]
    assert [(each["factor"], each["level"], each["rows"]) for each in found["new_levels"]] == [
        ("age", "(empty)", 1),
        ("region", "<i>west", 300),
    ]
    assert (found["refused_rows"], found["rows"]) == (301, newer.height - 301)
    assert has(found["warnings"], "'age' lies outside the portfolio's range")
    page = system.actuary.trend(fitted.id).decode()
    assert "&lt;i&gt;west" in page and "<i>" not in page and "The mix of region has drifted" in page


def test_a_book_with_no_claims_or_one_row_is_reviewed_and_a_wrong_file_is_refused(system, fitted):
    assert alarms(review(system, fitted, small_book(500).with_columns(claims=0))) == [("claims", None, None)]
    assert review(system, fitted, small_book(1).drop("id"))["alarms"] == []
    assert b"Reviews" in system.actuary.trend(fitted.id)
    for frame, words in (
        (small_book(9).drop("claims"), "no column 'claims'"),
        (small_book(9).with_columns(years=0), "No row"),
        (small_book(9).with_columns(region=pl.lit("west")), "In 9 of 9 rows, 'region' is empty or unknown"),
    ):
        with pytest.raises(ServiceError, match=words):
            review(system, fitted, frame)


def test_reviews_are_kept_repeat_safely_and_need_no_ttp(site, book):
    system = site().serve("ttp", "insurer")
    model, newer = system.fit(book).id, system.portfolio(small_book(seed=3))
    assert b"no reviews yet" in system.actuary.trend(model)
    system.stop("ttp")
    assert system.actuary.review(model, newer, dry_run=True)["id"] is None
    first, again = (system.actuary.review(model, newer, idempotency_key="once") for _ in range(2))
    answer = system.http("insurer", "actuary").post(f"/v1/models/{model}/reviews", json={"portfolio": newer})
    assert answer.status_code == 201
    assert system.actuary.reviews(model) == [first, answer.json()] and first == again
    assert b"Use and reviews" in system.actuary.report(model)


@pytest.mark.parametrize(
    "spec",
    [
        WHOLE,
        {"family": "tweedie", "response": "amount", "controls": ["year"], "categorical": ["year"]},
        {"family": "gamma", "response": "amount", "exposure": "claims"},
        {"base_price": "own", "holdout": {"column": "year", "from": 2025}},
        {"offset": "own", "fit": {"heads": "boosted"}},
    ],
    ids=["whole", "controls", "severity", "base price", "offset"],
)
def test_each_kind_of_model_expects_the_claims_of_an_unchanged_book_and_notices_a_rise(system, spec):
    def book_of(seed, years):
        frame = small_book(10_000, seed)
        return frame.with_columns(year=np.resize(years, frame.height), own=pl.lit(300.0) + (pl.col("age") < 30))

    model, newer = system.fit(book_of(20, [2024, 2025]), **spec), book_of(21, [2026])
    found = review(system, model, newer)
    assert found["alarms"] == [] and found["actual_over_expected"]["estimate"] == pytest.approx(1, abs=0.06)
    assert has(found["warnings"], "The control 'year'") == ("controls" in spec)
    response = spec.get("response", "claims")
    assert alarms(review(system, model, newer.with_columns(pl.col(response) * 2))) == [("claims", None, None)]


def test_a_combined_premium_and_an_alternative_are_held_against_the_right_claims(system):
    old, newer = (
        small_book(20_000, seed).with_columns(premium=pl.col("years") * 900 * (1 + (pl.col("region") == "north")))
        for seed in (1, 2)
    )
    members, portfolio = system.attributes(old).name, system.portfolio(old)
    specs = [
        SPEC | {"current_premium": "premium"},
        SPEC | {"family": "gamma", "response": "amount", "exposure": "claims"},
    ]
    fits = [system.ready(system.actuary.fit(portfolio, members, spec)).id for spec in specs]
    combined, adopted = map(system.ready, (system.actuary.combine([fits]), system.actuary.adopt(fits[0], "refitted")))
    for model, column in ((combined, "amount"), (adopted, "claims")):
        found = review(system, model, newer)
        assert (found["actual"], found["expected"]) == pytest.approx((newer[column].sum(),) * 2, rel=0.05)
    with pytest.raises(ServiceError, match="fitted from one spec"):
        review(system, combined, newer, attribute_set=members)
    audit = review(system, adopted, old, attribute_set=members)["audit"]["model"]
    gap = system.actuary.wait(audit).summary["audit"]["gap"]
    ((level, promised),) = adopted.summary["alternative"]["gap"].items()
    assert gap[level]["estimate"] == pytest.approx(promised["estimate"], abs=0.03)


def dated_files(seed, first_day, as_of):
    """Open policies that started in the year from `first_day`, and their claims up to `as_of`."""
    generator, frame = np.random.default_rng(seed), small_book(8000, seed).select("id", "age", "region", "sex")
    starts = [first_day + timedelta(int(days)) for days in generator.integers(0, 365, frame.height)]
    days = np.array([(as_of - start).days for start in starts])
    rows = np.repeat(np.arange(frame.height), generator.poisson(0.4 * days / 365))
    dates = [starts[row] + timedelta(int(generator.integers(days[row]))) for row in rows]
    claims = pl.DataFrame(
        {"id": frame["id"].gather(rows), "on": dates, "paid": generator.gamma(2, 500, len(rows)).round(2)}
    )
    return frame.with_columns(start=pl.Series(starts), end=pl.lit(None, pl.String)), claims


def test_a_newer_extract_has_its_own_date_and_its_own_claims(system):
    spec = SPEC | {"family": "frequency-severity", "response": "claim_amount", "count": "claim_count", "exposure": None}
    spec |= {"exposure_dates": {"start": "start", "end": "end"}, "as_of": "2022-06-30"}
    spec |= {"claims": {"key": "id", "date": "on", "amount": "paid", "cap": 3000}}
    actuary, (old, old_claims) = system.actuary, dated_files(1, date(2021, 1, 1), date(2022, 6, 30))
    fit = actuary.fit(
        system.portfolio(old), system.attributes(old).name, spec, claims=actuary.upload(as_parquet(old_claims)).id
    )
    model, (newer, claims) = system.ready(fit), dated_files(2, date(2023, 1, 1), date(2024, 6, 30))
    uploaded = actuary.upload(as_parquet(claims)).id
    found = review(
        system, model, newer, claims=uploaded, as_of="2024-06-30", attribute_set=system.attributes(newer).name
    )
    assert found["alarms"] == [] and found["actual"] == pytest.approx(claims["paid"].sum())
    assert found["actual_over_expected"]["low"] < 1 < found["actual_over_expected"]["high"]
    assert found["audit"]["cost"]["fits"] == 2 and actuary.wait(found["audit"]["model"]).summary["audit"]["gap"]
    assert has(review(system, model, newer, claims=uploaded)["warnings"], "No as_of was given")
    with pytest.raises(ServiceError, match="give `claims` too"):
        review(system, model, newer)


def test_the_audit_is_of_the_live_price_and_spends_what_it_said(system, fitted):
    newer = small_book(ROWS, seed=14).with_columns(
        region=pl.when(pl.col("age") > 18).then("region").otherwise(pl.lit("west"))
    )
    private = system.attributes(newer, release_epsilon=4).name
    cost = system.actuary.audit_cost(fitted.id, private, 2)
    assert (
        review(system, fitted, newer, attribute_set=private, release_epsilon=2, dry_run=True)["audit"]["cost"] == cost
    )
    assert system.actuary.budget(private)["release"]["spent"] == 0
    started = review(system, fitted, newer, attribute_set=private, release_epsilon=2)
    audit = system.actuary.wait(started["audit"]["model"]).summary
    assert system.actuary.budget(private)["release"]["spent"] == pytest.approx(cost["epsilon"]) == 2
    assert audit["rows"] == started["rows"] < ROWS
    assert audit["audit"]["verdict"] == system.actuary.reviews(fitted.id)[-1]["audit"]["verdict"] != "beyond tolerance"
    kept = len(system.actuary.reviews(fitted.id))
    with pytest.raises(ServiceError, match="does not pay for this audit"):
        review(system, fitted, newer, attribute_set=private, release_epsilon=4)
    assert len(system.actuary.reviews(fitted.id)) == kept


def test_the_audit_finds_a_factor_that_has_become_a_proxy_and_a_promotion_warns_of_it(system):
    def book_of(seed, region_matters):
        frame, generator = small_book(ROWS, seed), np.random.default_rng([seed, 1])
        rate = (
            0.4 * np.where(frame["sex"] == "female", 1.3, 1) * np.where(frame["region"] == "north", region_matters, 1)
        )
        return frame.with_columns(claims=generator.poisson(rate * frame["years"].to_numpy())).drop("id")

    def members(frame):
        return system.custodian.upload(new_name(), as_parquet(frame), {"column": "sex", "keep_probability": 1}).name

    old, newer = book_of(1, 1.8), book_of(2, 1)
    newer = newer.with_columns(region=pl.when(pl.int_range(pl.len()) > 0).then("region").otherwise(pl.lit("west")))
    model = system.fit(old, members(old), id=None)
    system.actuary.wait(review(system, model, newer, attribute_set=members(newer))["audit"]["model"])
    assert has(
        system.actuary.promote(new_name(), model.id)["warnings"], "this model's price", "beyond tolerance", "'female'"
    )


def test_the_command_says_the_cost_first_and_sends_no_attribute(system, fitted, tmp_path):
    newer = small_book(5000, seed=15)
    newer.write_csv(tmp_path / "newer.csv")
    (tmp_path / "spec.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in SPEC.items()))
    members = system.attributes(newer).name
    command = ["model", "review", fitted.id, "--policies", tmp_path / "newer.csv", "--spec", tmp_path / "spec.toml"]
    command += ["--attribute-set", members, "--connection", system.file]
    refused = cli(*command, status=2, stdin="")
    assert "takes 1 fit on the exact set" in refused.stderr and system.spent(members) == 0
    found = json.loads(cli(*command, "--yes", "--json").stdout)
    assert (found["audit"]["status"], system.spent(members)) == ("ready", 1)
    assert "sex" not in system.http("insurer", "actuary").get(f"/v1/portfolios/{found['portfolio']}").json()["columns"]
    cli("model", "reviews", fitted.id, "--page", tmp_path / "trend.html", "--connection", system.file)
    assert "The latest audit" in (tmp_path / "trend.html").read_text()


def test_a_rise_in_every_claim_is_not_blamed_on_a_segment_that_holds_most_of_the_book(system):
    def book_of(seed):
        frame = small_book(10_000, seed).with_row_index()
        return frame.with_columns(fleet=pl.when(pl.col("index") % 25 == 0).then(pl.lit("yes")).otherwise(pl.lit("no")))

    model = system.fit(book_of(30), response="amount", family="tweedie", features=["age", "fleet"])
    for seed in range(31, 36):
        inflated = book_of(seed).with_columns(pl.col("amount") * 1.3)
        assert alarms(review(system, model, inflated)) == [("claims", None, None)]
    all_but_fleets = book_of(31).with_columns(pl.col("amount") * pl.when(pl.col("fleet") == "no").then(2).otherwise(1))
    assert alarms(review(system, model, all_but_fleets)) == [("claims", "fleet", "no")]


def test_a_whole_premium_also_has_its_numbers_of_claims_reviewed(system, fitted):
    model, newer = system.fit(small_book(ROWS, seed=10), **WHOLE), small_book(ROWS, seed=12)
    more_often = with_more_claims(newer, pl.col("region") == "east")
    found, of_counts_alone = review(system, model, more_often), review(system, fitted, more_often)
    assert alarms(found) == [("frequency", "region", "east")]
    assert found["frequency"] == pytest.approx(of_counts_alone["actual_over_expected"], rel=0.002)
    assert of_counts_alone["frequency"] is None
    assert b"For the number of claims" in system.actuary.trend(model.id)


def test_a_review_says_what_could_make_it_mislead(system, fitted):
    def warnings(frame):
        return review(system, fitted, frame, dry_run=True)["warnings"]

    own, newer, first = small_book(ROWS, seed=10), small_book(ROWS, seed=12), pl.int_range(pl.len()) == 0
    assert has(warnings(own), "the file that the model was fitted on")
    assert has(warnings(pl.concat([newer, own])), "repeats rows", "30,000 rows")
    assert warnings(newer.with_columns(own["id"])) == []
    unexposed = newer.with_columns(years=pl.when(pl.col("claims") > 2).then(0).otherwise("years"))
    share = newer.filter(pl.col("claims") > 2)["claims"].sum() / newer["claims"].sum()
    assert has(warnings(unexposed), f"{share:.1%} of the claims have no exposure")
    assert has(warnings(newer.with_columns(claims=pl.when(first).then(5000).otherwise("claims"))), "alone", "can hide")
