import tomllib

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_table
from fairpremium.inspection import describe_columns
from fairpremium.starter_spec import starter_spec
from shared.tables.table import InputOptions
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


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({file for file, _, _ in BOOKS.values() if not file.startswith("messy")}))
def test_the_starter_spec_of_a_public_book_runs_as_it_stands(tmp_path, name):
    cli("inspect", data_file(name), "--out", tmp_path / "spec.toml")
    cli("run", tmp_path / "spec.toml", "--policies", data_file(name), "--out", tmp_path, "--seed", 0)
    assert csv((tmp_path / "prices.csv").read_bytes())["fair_price"].min() > 0
