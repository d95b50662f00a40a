"""An extract of a live book: open ends, unearned exposure and claims in several rows."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_table
from fairpremium import ServiceError
from fairpremium.inputs.specfile import SpecFile
from fairpremium.inputs.uploads import claims_upload, policies_upload
from insurer_service.portfolios.book import read_book
from insurer_service.portfolios.claims import join_claims
from insurer_service.spec import ModelSpec
from shared.errors import InputError
from shared.tables.reader import read_table
from shared.tables.table import Table
from tests import live_books
from tests.live_books import AS_OF, SPEC, WRITERS, closed_book, with_open_ends, with_written_ends

POLICIES, CLAIMS = closed_book(0)
YEARS = (POLICIES["end"] - POLICIES["start"]).dt.total_days().to_numpy() / 365
COUNTS = np.bincount(CLAIMS["id"] - 1, minlength=len(POLICIES))
BY_ID = {"claims": SPEC["claims"] | {"id": "claim_no"}}
IN_FILE = {"response": "claims", "family": "poisson", "claims": None}


def book_of(policies, claims=CLAIMS, /, **changes):
    """The claims go through the client's upload, which leaves out the columns that the spec does not use."""
    values = {key: value for key, value in (SPEC | changes).items() if value is not None}
    spec, table = ModelSpec.model_validate(values), as_table(policies)
    if spec.claims:
        table = join_claims(table, Table.unpack(claims_upload(SpecFile("spec", values), claims)), spec)
    book = read_book(table, spec)
    book.exposure.require_ends()
    return book


def said(book):
    return "\n".join(book.warnings())


@pytest.mark.parametrize(
    ("spelling", "date_format"),
    [
        *(
            (text, "%Y-%m-%d")
            for text in ("9999-12-31", "9999-12-31 23:59:59", "2099-12-31", "2049-12-31", "2079-06-06")
        ),
        *((text, "%Y-%m-%d") for text in (None, "NULL", "0000-00-00", "1900-01-01", "0001-01-01", "infinity")),
        ("31/12/2999", "%d/%m/%Y"),
        ("12/31/9999", "%m/%d/%Y"),
        ("31DEC9999:00:00:00", "%d%b%Y:00:00:00"),
        ("99991231", "%Y%m%d"),
        ("99999999", "%Y%m%d"),
        ("2958465", "%Y-%m-%d"),
    ],
)
def test_an_open_end_asks_for_as_of_and_then_ends_there(spelling, date_format):
    policies = with_open_ends(POLICIES, spelling, date_format)
    with pytest.raises(InputError, match=r"Column 'end' is .* still open\. Set as_of"):
        book_of(policies)
    book = book_of(policies, as_of=AS_OF)
    np.testing.assert_allclose(book.v, YEARS)
    assert f"ended {(POLICIES['end'] == AS_OF).sum():,} open rows" in said(book)


def test_a_stored_model_with_far_ends_still_reads_its_book():
    policies = with_open_ends(POLICIES, date(9999, 12, 31)).with_columns(claims=COUNTS)
    assert read_book(as_table(policies), ModelSpec.model_validate(SPEC | IN_FILE)).v.max() > 7000


def test_a_tidy_book_gets_no_warning():
    for seed in range(20):
        policies, claims = closed_book(seed)
        assert said(book_of(policies, claims)) == said(book_of(policies, claims, as_of=AS_OF, **BY_ID)) == ""
        counts = np.bincount(claims["id"] - 1, minlength=len(policies))
        assert said(book_of(policies.with_columns(claims=counts), **IN_FILE)) == ""


def test_unearned_exposure_asks_for_as_of_with_or_without_the_claims_dates():
    written = with_written_ends(POLICIES)
    unearned = (written["end"] - POLICIES["end"]).dt.total_days().sum() / 365
    assert "lie after the last claim" in said(book_of(written)) and "Set as_of" in said(book_of(written))
    assert "too few claims for their exposure" in said(book_of(written.with_columns(claims=COUNTS), **IN_FILE))
    book = book_of(written, live_books.with_later_claims(CLAIMS), as_of=AS_OF)
    np.testing.assert_allclose(book.v, YEARS)
    assert book.y.sum() == pytest.approx(CLAIMS["paid"].sum())
    assert f"cut {unearned:,.1f} years" in said(book) and "Claims dated after 2024-06-30: 40" in said(book)


def test_exposure_after_today_asks_for_as_of():
    shift = date.today() - AS_OF
    policies = with_written_ends(POLICIES).with_columns(pl.col("start", "end") + shift, claims=COUNTS)
    assert "lie after today" in said(book_of(policies, **IN_FILE))
    assert "is in the future" in said(book_of(policies, as_of=date.today() + timedelta(60), **IN_FILE))


def test_claims_that_are_late_or_that_start_late_are_noticed():
    is_recent = pl.col("occurred") > AS_OF - timedelta(90)
    unreported = CLAIMS.filter(~is_recent | (pl.int_range(pl.len()) % 4 == 0))
    assert "The latest 3 months up to 2024-06-30 had" in said(book_of(POLICIES, unreported, as_of=AS_OF))
    assert "before the first claim" in said(book_of(POLICIES, CLAIMS.filter(pl.col("occurred") >= date(2023, 1, 1))))


def test_a_column_of_exposure_is_held_to_the_time_that_has_passed():
    written = with_written_ends(POLICIES)
    spec = {"exposure_dates": None, "exposure": "years", "as_of": AS_OF}
    spec["claims"] = SPEC["claims"] | {"period": SPEC["exposure_dates"]}
    for stated in (np.ones(len(YEARS)), YEARS):
        np.testing.assert_allclose(book_of(written.with_columns(years=stated), **spec).v, YEARS)


def test_a_premium_pays_for_its_whole_term_although_as_of_cuts_the_exposure():
    written = with_written_ends(POLICIES)
    book = book_of(written.with_columns(premium=600.0), as_of=AS_OF, current_premium="premium")
    np.testing.assert_allclose(book.current_premium(), 600)
    assert "Check what those premiums cover" not in said(book)
    earned = book_of(written.with_columns(premium=600 * YEARS), as_of=AS_OF, current_premium="premium")
    assert "Check what those premiums cover" in said(earned)


def test_periods_that_end_on_their_last_day_are_noticed():
    split = live_books.with_split_periods(POLICIES, np.random.default_rng(0))
    inclusive = split.with_columns(pl.col("end") - timedelta(1))
    assert "end_inclusive = true" in said(book_of(inclusive)) and "end_inclusive" not in said(book_of(split))


def test_a_claim_on_the_last_day_stays_with_the_period_that_has_exposure():
    renewal = pl.DataFrame({"id": [1], "start": [AS_OF], "end": [date(2025, 6, 30)]})
    policies = POLICIES.with_columns(end=pl.lit(AS_OF))
    policies = pl.concat([policies.head(1).update(renewal, on="id"), policies])
    claims = CLAIMS.with_columns(id=1, occurred=pl.lit(AS_OF)).head(1)
    assert book_of(policies, claims, as_of=AS_OF).y[:2].tolist() == [0, claims["paid"][0]]


def test_copies_count_once_with_an_id_and_are_warned_of_without():
    claims = live_books.with_copies(CLAIMS, np.random.default_rng(0))
    copies = len(claims) - len(CLAIMS)
    assert f"repeat an earlier row exactly: {copies} of" in said(book_of(POLICIES, claims))
    book = book_of(POLICIES, claims, **BY_ID)
    assert book.table.computed["claim count"].tolist() == COUNTS.tolist()
    assert book.y.sum() == pytest.approx(CLAIMS["paid"].sum()) and f"exactly: {copies}," in said(book)


def test_payments_add_up_to_one_claim_before_the_cap():
    claims = live_books.with_payments(CLAIMS, np.random.default_rng(0))
    capped = {"claims": BY_ID["claims"] | {"cap": 900}}
    book, tidy = book_of(POLICIES, claims, **capped), book_of(POLICIES, **capped)
    np.testing.assert_allclose(book.y, tidy.y)
    assert book.table.computed["claim count"].tolist() == COUNTS.tolist()
    assert f"several rows that differ: {(len(claims) - len(CLAIMS)) // 2}," in said(book)


def test_ids_that_do_not_tell_claims_apart_merge_nothing():
    restarting = CLAIMS.with_columns(claim_no=pl.int_range(pl.len()).over("id"))
    empty = CLAIMS.with_columns(claim_no=pl.when(pl.col("id") > 900).then("claim_no"))
    for claims, words in ((restarting, "ids that appear on several policies"), (empty, "with an empty 'claim_no'")):
        book = book_of(POLICIES, claims, **BY_ID)
        assert book.table.computed["claim count"].tolist() == COUNTS.tolist() and words in said(book)


def test_a_claims_date_joins_a_calendar_year():
    policies = read_table(b"id,year,region,power\n1,2023,a,1\n1,2024,a,1\n2,2024,b,1\n")
    claims = read_table(b"id,occurred,paid\n1,2023-12-31,1\n1,2024-01-01,20\n2,2024-12-31,300\n2,2023-05-05,4000\n")
    yearly = SPEC | {"exposure_dates": None, "claims": SPEC["claims"] | {"period": {"year": "year"}}}
    spec = ModelSpec.model_validate(yearly)
    book = read_book(join_claims(policies, claims, spec), spec)
    assert (book.y.tolist(), book.v.tolist()) == ([1, 20, 300], [1, 1, 1]) and "outside every period" in said(book)
    spec = ModelSpec.model_validate(yearly | {"as_of": "2024-03-13"})
    book = read_book(join_claims(policies, claims, spec), spec)
    assert (book.y.tolist(), book.v.tolist()) == ([1, 20, 0], [1, 0.2, 0.2])
    with pytest.raises(InputError, match="should hold calendar years"):
        join_claims(read_table(b"id,year\n1,23\n"), claims, spec)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"as_of": 2024}, "write a date"), ({"as_of": AS_OF, "exposure_dates": None, **IN_FILE}, "needs dates to act on")],
)
def test_an_as_of_that_cannot_work_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        ModelSpec.model_validate(SPEC | changes)


def fitted(system, attribute_set, policies, claims, values):
    spec = SpecFile("spec", values)
    portfolio = system.actuary.upload(policies_upload(spec, policies)).id
    joined = system.actuary.upload(claims_upload(spec, claims)).id
    return system.ready(system.actuary.fit(portfolio, attribute_set, values, claims=joined))


def test_a_whole_premium_is_refused_before_it_spends_and_equals_the_tidy_one(system):
    name, live = system.attributes(POLICIES).name, with_open_ends(POLICIES, date(9999, 12, 31))
    whole = SPEC | {"family": "frequency-severity", "count": "claim_count"}
    with pytest.raises(ServiceError, match="Set as_of"):
        fitted(system, name, live, CLAIMS, whole)
    assert system.spent(name) == 0
    model = fitted(system, name, live, live_books.with_later_claims(CLAIMS), whole | {"as_of": AS_OF})
    tidy = fitted(system, name, POLICIES, CLAIMS, whole)
    np.testing.assert_allclose(system.prices(model)["fair_price"], system.prices(tidy)["fair_price"], rtol=1e-9)
    assert model.summary["read"]["mean_claim"] == pytest.approx(CLAIMS["paid"].mean())
    assert model.summary["read"]["frequency"] == pytest.approx(len(CLAIMS) / YEARS.sum())
    assert f"{len(CLAIMS):,} claims. The frequency is" in system.actuary.report(model.id).decode()


def as_extract(policies, claims, draw):
    """Returns the two tables written in random ways, and the words that name each fault."""
    faults = {}
    if draw.random() < 0.5:
        policies = live_books.with_split_periods(policies, draw)
    if (ends := draw.choice(["written", "far", "empty", "tidy"])) == "written":
        policies = with_written_ends(policies)
    elif ends != "tidy":
        policies = with_open_ends(policies, date(draw.choice([2999, 9999]), 12, 31) if ends == "far" else None)
    if ends != "tidy":
        faults["as_of"] = "Set as_of"
    if (rows := draw.choice(["copies", "payments", "tidy"])) == "copies":
        claims, faults["id"] = live_books.with_copies(claims, draw), "set claims.id"
    elif rows == "payments":
        claims = live_books.with_payments(claims, draw)
    return policies, claims.sample(fraction=1, shuffle=True, seed=0), faults


def mean_prices(system, model, policies):
    prices = system.prices(model).with_columns(policies["region"], high=policies["power"] >= 0.7)
    return prices.group_by("region", "high").agg(pl.col("fair_price").mean()).sort("region", "high")["fair_price"]


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 32))])
def test_any_extract_gives_the_tidy_prices_or_names_the_cause(system, tmp_path, seed):
    draw, (policies, claims) = np.random.default_rng(seed), closed_book(seed)
    name = system.attributes(policies, keep_probability=0.8).name
    counted = SPEC | {"response": "claim_count", "family": "poisson"} if seed % 3 == 0 else SPEC
    tidy = fitted(system, name, policies, claims, counted)
    live, rows, faults = as_extract(policies, claims, draw)
    write, files = list(WRITERS.values())[seed % len(WRITERS)], [tmp_path / "policies", tmp_path / "claims"]
    for path, frame in zip(files, (live, rows), strict=True):
        path.write_bytes(write(frame, tmp_path / "scratch"))
    settled = counted | BY_ID | {"as_of": AS_OF}
    model = fitted(system, name, *files, settled)
    for figure in ("exposure_years", "claims", "claim_amount"):
        assert model.summary["read"][figure] == pytest.approx(tidy.summary["read"][figure])
    # A split period changes how far the fit shrinks, since that is learned from the rows.
    tolerance = 1e-6 if len(live) == len(policies) else 0.01
    np.testing.assert_allclose(mean_prices(system, model, live), mean_prices(system, tidy, policies), rtol=tolerance)
    for setting, words in faults.items():
        unsettled = counted | (BY_ID if setting == "as_of" else {"as_of": AS_OF})
        try:
            message = " ".join(fitted(system, name, *files, unsettled).summary["warnings"])
        except ServiceError as error:
            message = error.detail
        assert words in message
