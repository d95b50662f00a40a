"""A file of claims, joined to the policies."""

import json

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_parquet, public_book
from fairpremium import ServiceError
from insurer_service.portfolios.book import read_book
from insurer_service.portfolios.claims import join_claims
from insurer_service.spec import ModelSpec
from shared.errors import InputError
from shared.tables.reader import read_table
from tests.public_data import data_file
from tests.system import SPEC, cli, csv, small_book, warned

POLICIES = """\
policy,cover,start,end,age
A,1,2022-03-01,2023-03-01,30
A,1,2023-03-01,2024-03-01,31
A,2,2023-03-01,2024-03-01,31
B,1,2023-01-01,2023-12-31,50
7,1,2023-01-01,2023-12-31,60
"""
DATED = {"key": ["policy", "cover"], "amount": "paid", "date": "day", "period": {"start": "start", "end": "end"}}


def joined(claims, options=DATED, policies=POLICIES, **spec):
    spec = ModelSpec.model_validate(
        {"response": "claim_amount", "family": "tweedie", "features": ["age"], "claims": options, **spec}
    )
    table = join_claims(read_table(policies.encode()), read_table(f"policy;cover;day;paid\n{claims}".encode()), spec)
    return table.computed["claim count"].tolist(), read_book(table, spec).y.tolist(), "\n".join(table.layout.warnings)


def test_a_date_picks_the_period_and_no_claim_counts_twice():
    claims = "A;1;28.02.2023;1\nA;1;01.03.2023;20\nA;1;01.03.2024;300\nA;2;05.05.2023;4.000,5\n7.0;1;31.12.2023;5\n"
    assert joined(claims) == ([1, 2, 1, 0, 1], [1, 320, 4000.5, 0, 5], "")


def test_a_key_matches_however_its_accents_are_composed():
    assert joined("e\u0301;1;2023-05-01;9\n", policies=POLICIES.replace("B", "\xe9"))[1] == [0, 0, 0, 9, 0]
    with pytest.raises(InputError, match=r"starts with '\(empty\)/1'"):
        joined(";1;2023-05-01;9\n")


def test_every_claim_that_is_left_out_is_reported_with_its_rows():
    claims = "B;1;2023-05-01;100\nZ;1;2023-05-01;70\nB;1;2021-05-01;8\nB;1;2023-06-01;0\nB;1;2023-06-02;\n"
    claims += "B;1;2023-07-01;-30\n7;1;2023-07-01;10\n7;1;2023-08-01;-15\n;1;2023-08-01;2\n"
    counts, amounts, warnings = joined(claims)
    assert (counts, amounts) == ([0, 0, 0, 1, 0], [0, 0, 0, 70, 0])
    for words in (
        "with no policy: 2, worth 72.00, in rows 3, 10",
        "outside every period of their policy: 1, worth 8.00, in row 4",
        "nil or empty amount: 2, in rows 5, 6",
        "negative amount: 2, worth -45.00, in rows 7, 9",
        "recoveries exceed their claims, by 5.00 in all: 1, in row 6",
    ):
        assert words in warnings
    assert joined(claims, negatives_as_nil=True)[:2] == ([0, 0, 0, 1, 1], [0, 0, 0, 100, 10])


def test_the_cap_is_for_each_claim_and_the_excess_is_spread():
    claims = "B;1;2023-05-01;900\nB;1;2023-05-02;100\n7;1;2023-05-01;200\n"
    _, amounts, warnings = joined(claims, DATED | {"cap": 300})
    assert amounts == [0, 0, 0, 800, 400]
    assert "above the cap of 300: 1, worth 900.00, in row 2" in warnings and "loading of 100.0%" in warnings


def test_a_repeated_key_without_a_date():
    options, claims = {"key": "policy", "amount": "paid"}, "A;1;;10\nB;1;;5\n"
    with pytest.raises(InputError, match=r"several policy rows.*rows 2, 3, 4.*claims.date"):
        joined(claims, options)
    counts, amounts, warnings = joined(claims, options, POLICIES.replace(",31\n", ",30\n"))
    assert (counts, amounts) == ([1, 0, 0, 1, 0], [10, 0, 0, 5, 0])
    assert "Policy rows with a repeated key: 3, in rows 2, 3, 4" in warnings


@pytest.mark.parametrize(
    ("claims", "words"),
    [
        ("X;1;2023-05-01;1\n", "No claim has a policy.*starts with 'X/1', and the policies with 'A/1'"),
        ("B;1;2023-05-01;1\nB;1;2023-05-01;2\nB;1;2023-05-01;much\n", "claims file.*'paid'.*row 4"),
        ("B;1;03/04/2023;1\n", "claims file.*claims.order"),
        ("B;1;;1\n", "claims file.*no readable date in row 2"),
    ],
)
def test_a_claims_file_that_cannot_be_joined(claims, words):
    with pytest.raises(InputError, match=words):
        joined(claims)


@pytest.mark.slow
def test_over_http_on_a_private_set_it_equals_the_joined_file(system):
    book = small_book(12_000).with_columns(today=pl.col("years") * 900, start=pl.lit("2023-01-01"))
    book = book.with_columns(end=pl.date(2023, 1, 1) + pl.duration(days=(pl.col("years") * 365).cast(int)))
    each = book.filter(pl.col("claims") > 0).select(
        "id", paid=(pl.col("amount") / pl.col("claims")).repeat_by("claims")
    )
    each = each.explode("paid").with_row_index("number").with_columns(day=pl.lit("2023-02-01"))
    claims = system.actuary.upload(as_parquet(each)).id
    name = system.attributes(book, keep_probability=0.9, release_epsilon=10).name
    spec = SPEC | {"family": "frequency-severity", "current_premium": "today", "holdout": 0.2, "exposure": None}
    spec |= {"exposure_dates": {"start": "start", "end": "end"}}
    portfolio = system.portfolio(book)
    from_claims = spec | {
        "response": "claim_amount",
        "count": "claim_count",
        "claims": {"key": ["id"], "amount": "paid", "date": "day"},
    }
    model = system.ready(system.actuary.fit(portfolio, name, from_claims, claims=claims))
    plain = system.ready(system.actuary.fit(portfolio, name, spec | {"response": "amount", "count": "claims"}))
    np.testing.assert_allclose(system.prices(model)["fair_price"], system.prices(plain)["fair_price"], rtol=1e-5)
    assert model.summary["release_epsilon"] == 1 and model.summary["validation"]["flat"]["deviance"] > 0
    balanced = system.ready(system.actuary.reprice(model.id, {"balance": "proportional"}))
    assert balanced.summary["balance"]["premium_after"] == pytest.approx(book["amount"].sum())
    assert balanced.summary["audit"]["proxy_effect"] == pytest.approx(model.summary["audit"]["proxy_effect"])
    assert system.actuary.figures(balanced.id)["groups"]["levels"] == ["female", "male"]
    assert "whose report has the groups" in " ".join(system.actuary.figures(model.summary["perils"][0][0])["findings"])
    assert len(csv(system.actuary.intervals(model.id))) == len(book) and not warned(model, "Claims")
    with pytest.raises(ServiceError, match="go together"):
        system.actuary.fit(portfolio, name, from_claims)


FRENCH = """\
id = "IDpol"
family = "frequency-severity"
response = "claim_amount"
count = "claim_count"
exposure = "Exposure"
features = ["Area", "VehPower", "DrivAge", "BonusMalus", "VehGas"]
sensitive = {{ column = "group", keep_probability = 0.8 }}
pricing = {{ balance = "proportional" }}
claims = {{ key = ["IDpol"], amount = "ClaimAmount"{cap} }}
"""


@pytest.mark.slow
@pytest.mark.parametrize("cap", ["", ", cap = 50000"])
def test_the_french_study_adds_up(tmp_path, cap):
    policies, claims = data_file("freMTPL2freq.csv.gz"), data_file("freMTPL2sev.csv.gz")
    book = public_book("freMTPL2freq")
    group = np.random.default_rng(0).random(len(book)) < 0.3 + 0.3 * (book["VehGas"] == "Diesel").to_numpy()
    book.select("IDpol", group=np.where(group, "a", "b")).write_csv(tmp_path / "groups.csv")
    (tmp_path / "spec.toml").write_text(FRENCH.format(cap=cap))
    files = ["--policies", policies, "--claims", claims, "--attributes", tmp_path / "groups.csv"]
    done = cli("run", tmp_path / "spec.toml", *files, "--out", tmp_path, "--seed", 1)
    assert json.loads((tmp_path / "summary.json").read_text())["balance"]["claims"] == pytest.approx(
        59_909_216.50, abs=0.005
    )
    premiums = pl.read_csv(tmp_path / "prices.csv", schema_overrides={"id": pl.String})["fair_price"] * book["Exposure"]
    assert premiums.sum() == pytest.approx(59_909_216.50, abs=0.005)
    assert "Claims with no policy" not in done.stderr
    assert ("above the cap of 50,000: 88," in done.stderr) == bool(cap)
