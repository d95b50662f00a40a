import tomllib
from datetime import date

import numpy as np
import polars as pl
import pytest

import fairpremium
from benchmarks.harness import as_table
from fairpremium.inspecting.columns import describe_columns
from fairpremium.inspecting.starter_spec import starter_spec
from shared.tables.table import InputOptions
from tests.live_books import AS_OF, closed_book, with_open_ends
from tests.public_data import BOOKS, data_file
from tests.system import cli, csv

DRAW = np.random.default_rng(0)
SEX, AGE, COUNT = DRAW.choice(["M", "F"], 400), DRAW.integers(18, 80, 400), DRAW.poisson(0.5, 400)
YEARS, COST = DRAW.uniform(0.1, 1, 400).round(2), (COUNT * DRAW.gamma(2, 50, 400)).round(2)


def guessed(**columns):
    text = starter_spec(describe_columns(as_table(pl.DataFrame(columns))), 400, InputOptions())
    spec = tomllib.loads(text)
    return spec | spec["sensitive"], text


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (
            {"drv_sex1": SEX, "drv_age1": AGE, "pol_duration": AGE // 2, "claim_nb": COUNT},
            {"exposure": None, "features": ["drv_age1", "pol_duration"], "response": "claim_nb", "column": "drv_sex1"},
        ),
        (
            {"gender": SEX, "age": AGE, "policy_years": 5 * YEARS, "num_visits": COUNT, "amt_visits": COST},
            {"exposure": "policy_years", "features": ["age"], "response": "amt_visits", "family": "tweedie"},
        ),
        (
            {"CLMSEX": SEX, "CLMAGE": AGE, "LOSS": DRAW.gamma(1, 5, 400)},
            {"response": "LOSS", "family": "gamma", "column": "CLMSEX", "features": ["CLMAGE"]},
        ),
        (
            {"Male": (SEX == "M") * 1, "Young": (AGE < 30) * 1, "Expo": YEARS, "NbClaim": COUNT},
            {"column": "Male", "features": ["Young"], "exposure": "Expo"},
        ),
        (
            {
                "q1": np.where(SEX == "M", "Male", "Female"),
                "title": np.where(SEX == "M", "Mr", np.where(AGE > 40, "Mrs", "Ms")),
                "essex": (AGE > 50) * 1,
                "duration": YEARS,
                "claim": np.where(COUNT, "Yes", "No"),
                "paperwork": COUNT > 0,
            },
            {"column": "q1", "features": ["essex"], "exposure": "duration", "family": "bernoulli"},
        ),
    ],
    ids=["tenure", "health", "injury", "male", "by values"],
)
def test_roles_are_guessed_from_values_and_names(columns, expected):
    spec, _ = guessed(**columns)
    assert {key: spec.get(key) for key in expected} == expected


def test_each_guess_has_its_reason_and_doubt_is_admitted():
    _, text = guessed(sex=SEX, age=AGE, nclaims=COUNT, bill=COST, w=np.where(AGE > 45, 1, YEARS))
    assert 'response = "nclaims"  # its name says a count of claims' in text
    assert 'exposure = "w"  # unsure: it is a fraction' in text
    assert 'Left out "bill": its values derive from the response' in text


def proposed(frame, claims=None):
    text = fairpremium.inspect(frame, claims=claims)
    return tomllib.loads(text), text


def test_nothing_that_is_known_only_after_a_claim_is_a_feature():
    draw = np.random.default_rng(1)
    book = {
        "sex": SEX,
        "age": AGE,
        "region": draw.choice(["north", "south"], 400),
        "claim_amount": draw.gamma(1, 900, 400),
    }
    later = {name: draw.integers(0, 90, 400) for name in ("settlement_delay", "report_lag", "repair_days")}
    later |= {name: draw.choice(["a", "b"], 400) for name in ("claim_type", "at_fault", "litigated", "damage")}
    premium = (300 + 5 * AGE + draw.gamma(2, 90, 400)).round(2)
    spec, text = proposed(pl.DataFrame(book | later | {"premium": premium, "gwp": 1.12 * premium}))
    assert (spec["features"], spec["current_premium"]) == (["age", "region"], "premium")
    assert all(f'Left out "{name}": unsure' in text for name in later)


def test_a_leak_with_a_meaningless_name_is_found_by_its_values():
    draw, rows = np.random.default_rng(2), 4000
    age, zone, years = draw.integers(18, 80, rows), draw.choice(list("abcd"), rows), draw.uniform(0.1, 1, rows).round(2)
    claims = draw.poisson(0.2 * years)
    tariff = 400 * np.exp((50 - age) / 60) * np.where(zone < "c", 1.7, 1)
    leaks = {
        "v1": np.where((claims > 0) & (draw.random(rows) < 0.3), "x", "y"),
        "v2": np.where((claims > 0) & (draw.random(rows) < 0.6), "z", draw.choice(["p", "q"], rows)),
        "v3": (draw.normal(size=rows) + 3 * (claims > 0)).round(3),
        "v4": (years * draw.gamma(9, 60, rows)).round(),
        "v5": tariff.round(),
        "v6": draw.gamma(5, 100, rows).round(2),
    }
    honest = {
        "age": age,
        "zone": zone,
        "v7": draw.integers(40, 200, rows),
        "car_value": draw.gamma(5, 3000, rows).round(2),
    }
    spec, _ = proposed(
        pl.DataFrame({"sex": draw.choice(["M", "F"], rows), "expo": years, "nclaims": claims} | honest | leaks)
    )
    assert spec["features"] == list(honest)


@pytest.mark.parametrize("name", ["policy_year", "exposure_year", "UWY"])
def test_a_year_is_a_control_and_never_the_exposure(name):
    spec, _ = guessed(sex=SEX, age=AGE, claims=COUNT, vehicle_year=2000 + AGE % 20, **{name: 2019 + AGE % 5})
    assert (spec.get("exposure"), spec["controls"], spec["features"]) == (None, [name], ["age", "vehicle_year"])


@pytest.mark.parametrize(
    ("name", "values"), [("policy_year", AGE % 5 + 1), ("years_insured", AGE // 3), ("exposure", AGE * 5000)]
)
def test_a_tenure_or_a_sum_insured_is_no_exposure(name, values):
    assert "exposure" not in guessed(sex=SEX, claims=COUNT, **{name: values})[0]


def test_only_a_premium_that_grows_with_the_exposure_is_the_current_one():
    yearly = 300.5 + 3 * AGE
    spec, text = guessed(sex=SEX, claims=COUNT, exposure=YEARS, annual_premium=yearly, earned_premium=yearly * YEARS)
    assert (spec["current_premium"], spec["features"]) == ("earned_premium", [])
    assert 'Left out "annual_premium": it is a yearly premium' in text
    assert "make it the base_price" in guessed(sex=SEX, claims=COUNT, exposure=YEARS, premium=300 + 50 * (AGE > 40))[1]


@pytest.mark.slow
def test_a_live_extract_with_a_claims_file_gets_a_spec_that_runs(tmp_path):
    policies, claims = closed_book(0)
    with_open_ends(policies, "31/12/2999", "%d/%m/%Y").write_csv(tmp_path / "policies.csv")
    claims.with_columns(reported=pl.col("occurred") + pl.duration(days=9), cause=pl.lit("ice")).write_csv(
        tmp_path / "c.csv"
    )
    files = [tmp_path / "policies.csv", "--claims", tmp_path / "c.csv"]
    assert "marked unsure: 1" in cli("inspect", *files, "--out", tmp_path / "spec.toml").stdout
    spec = tomllib.loads((tmp_path / "spec.toml").read_text())
    assert spec["claims"] == {"key": ["id"], "id": "claim_no", "amount": "paid", "date": "occurred"}
    assert (spec["exposure_dates"], spec["features"]) == ({"start": "start", "end": "end"}, ["region", "power"])
    assert date(2024, 6, 25) <= spec["as_of"] <= AS_OF
    done = cli("run", tmp_path / "spec.toml", "--policies", *files, "--out", tmp_path, "--seed", 0)
    assert done.stdout.startswith(f"Read {len(policies):,} policies") and f"and {len(claims):,} claims." in done.stdout


def test_a_claims_file_whose_key_has_another_name_says_what_to_rename():
    policies, claims = closed_book(0)
    with pytest.raises(fairpremium.ServiceError, match="Rename its 'policy' to 'id'"):
        fairpremium.inspect(policies, claims=claims.rename({"id": "policy"}))


# For each public book: its exposure, and the columns that come from its claims.
PUBLIC = {
    "beMTPL97.csv.gz": ("expo", {"claim", "nclaims", "amount", "average"}),
    "dataCar.csv.gz": ("exposure", {"clm", "numclaims", "claimcst0"}),
    "swmotorcycle.csv.gz": ("Exposure", {"ClaimNb", "ClaimAmount"}),
    "pg15training.csv.gz": ("Exppdays", {"Numtppd", "Numtpbi", "Indtppd", "Indtpbi"}),
    "us_health_insurance.csv.gz": (None, {"charges"}),
    "auto_insurance_kaggle.csv.gz": (None, {"OUTCOME"}),
    "HealthExpend.csv.gz": (None, {"COUNTIP", "EXPENDIP", "COUNTOP", "EXPENDOP"}),
    "freMTPL2freq.csv.gz": ("Exposure", {"ClaimNb"}),
    "freMTPL2sev.csv.gz": (None, {"ClaimAmount", "IDpol"}),
    "messy/car_insurance_claim.csv": (None, {"CLM_AMT", "CLAIM_FLAG"}),
    "messy/insurance_pt.xlsx": (None, {"custos_seguro"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_book_gets_the_right_exposure_and_no_leak(name):
    (spec, _), (exposure, results) = proposed(data_file(name)), PUBLIC[name]
    assert spec.get("exposure") == exposure and spec["response"] in results and not results & set(spec["features"])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({file for file, _, _ in BOOKS.values()}))
def test_the_starter_spec_of_a_public_book_runs_as_it_stands(tmp_path, name):
    cli("inspect", data_file(name), "--out", tmp_path / "spec.toml")
    cli("run", tmp_path / "spec.toml", "--policies", data_file(name), "--out", tmp_path, "--seed", 0)
    assert csv((tmp_path / "prices.csv").read_bytes())["fair_price"].min() > 0
