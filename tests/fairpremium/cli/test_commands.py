import json
import os
import signal
import subprocess
import sys
import tomllib

import numpy as np
import polars as pl
import psutil
import pytest

from benchmarks.harness import Prepared, privatized
from fairpremium.randomizing.planning import expected_errors
from tests.public_data import data_file
from tests.system import ROOT, System, cli, csv, eventually

SPEC = """\
id = "id"
response = "claims"
exposure = "years"
family = "poisson"
features = ["age", "region"]

[sensitive]
column = "sex"
keep_probability = 0.8
"""


@pytest.fixture
def files(tmp_path, book, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book.write_csv("policies.csv")
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path


@pytest.mark.slow
def test_a_seeded_run_gives_the_same_prices_from_any_form_of_the_files(files, book):
    done = cli(
        "run", "spec.toml", "--policies", "policies.csv", "--out", "one", "--seed", 5, "--intervals", "--export", "pmml"
    )
    assert (done.stderr, "3,000 policies" in done.stdout) == ("", True)
    assert {file.name for file in (files / "one").iterdir()} == {
        *("prices.csv", "summary.json", "report.html", "report.json", "intervals.csv", "coefficients.csv", "model.pmml")
    }
    summary = json.loads((files / "one/summary.json").read_text())
    assert (
        summary.items() >= {"rows": 3000, "levels": ["female", "male"], "keep_probability": 0.8, "warnings": []}.items()
    )
    shouted = book.drop("sex").with_columns(pl.col("region").str.to_uppercase()).rename(str.title)
    (files / "saved.txt").write_bytes(
        ("Motor book\n\n" + shouted.write_csv(separator=";", decimal_comma=True)).encode("utf-16")
    )
    book.select("sex", "id").write_parquet("members.parquet")
    cli("run", "spec.toml", "--policies", "saved.txt", "--attributes", "members.parquet", "--out", "two", "--seed", 5)
    assert (files / "two/prices.csv").read_bytes() == (files / "one/prices.csv").read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"region"]', '"region", "Sex"]', "sensitive column 'sex' cannot also be a feature"),
        ("exposure", "exposur", "did you mean 'exposure'"),
        ('"claims"', '"claim"', "no column 'claim'; did you mean 'claims'"),
        ("0.8", "", "not valid TOML"),
        ("0.8", "0.4", "above 1/2"),
        ('"poisson"', '"gamma"', "'claims' is not above zero"),
    ],
)
def test_bad_input_is_one_line_and_status_2(files, old, new, message):
    (files / "spec.toml").write_text(SPEC.replace(old, new))
    done = cli("run", "spec.toml", "--policies", "policies.csv", "--out", "out", status=2)
    assert (message in done.stderr, done.stderr.count("\n")) == (True, 1), done.stderr
    assert not (files / "out/prices.csv").exists()


def test_a_missing_file_is_named(files):
    assert (
        "nowhere.csv: No such file"
        in cli("run", "spec.toml", "--policies", "nowhere.csv", "--out", "out", status=2).stderr
    )


@pytest.mark.parametrize("name", ["beMTPL97", "HealthExpend"])
@pytest.mark.slow
def test_the_examples_run(tmp_path, name):
    cli(
        "run",
        ROOT / "examples" / f"{name}.toml",
        "--policies",
        data_file(f"{name}.csv.gz"),
        "--out",
        tmp_path,
        "--seed",
        0,
    )
    assert csv((tmp_path / "prices.csv").read_bytes())["fair_price"].min() > 0


@pytest.mark.parametrize("name", ["car_insurance_claim.csv", "insurance_pt.xlsx"])
@pytest.mark.slow
def test_the_messy_files_price_from_their_starter_specs(tmp_path, name):
    file = data_file(f"messy/{name}")
    cli("inspect", file, "--out", tmp_path / "spec.toml")
    cli("run", tmp_path / "spec.toml", "--policies", file, "--out", tmp_path, "--seed", 0)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert any(("35 ids have two" if name.endswith("csv") else "3 ids have an empty") in w for w in summary["warnings"])
    assert summary["balance"]["premium_after"] == pytest.approx(summary["balance"]["claims"], rel=0.1)


def test_privatize_draws_once_and_never_overwrites(files, book):
    pl.concat([book, book]).write_csv("twice.csv")
    command = ["privatize", "spec.toml", "--attributes", "twice.csv", "--out", "noisy.csv"]
    section = tomllib.loads(cli(*command).stdout)["sensitive"]
    assert section == {"column": "sex", "privatized": True, "keep_probability": 0.8, "levels": ["female", "male"]}
    noisy = pl.read_csv("noisy.csv")
    assert (noisy.columns, noisy["id"].equals(book["id"])) == (["id", "sex"], True)
    assert (noisy["sex"] == book["sex"]).mean() == pytest.approx(0.8, abs=0.04)
    assert "second draw" in cli(*command, status=2).stderr


@pytest.mark.slow
def test_up_survives_one_service_and_reuses_its_directory(tmp_path, book):
    file, tokens, model = tmp_path / "connection.json", set(), None
    for _ in range(2):
        with subprocess.Popen([sys.executable, "-m", "fairpremium", "up", "--dir", tmp_path]) as up:
            try:
                eventually(file.exists)
                system = System(file)
                assert file.stat().st_mode & 0o777 == 0o600
                model = model or system.fit(book)
                tokens.add(system.connection["actuary_token"])
                os.kill(system.connection["ttp_pid"], signal.SIGKILL)
                eventually(lambda system=system: not psutil.pid_exists(system.connection["ttp_pid"]))
                assert system.actuary.quote(model.id, book.head(1).to_dicts()).fair_prices == [
                    system.prices(model)["fair_price"][0]
                ]
            finally:
                up.send_signal(signal.SIGINT)
        assert (up.returncode, file.exists(), psutil.pid_exists(system.connection["insurer_pid"])) == (0, False, False)
    assert len(tokens) == 1


def test_a_deployed_ttp_refuses_a_study_seed(tmp_path):
    assert (
        "predictable"
        in cli("ttp", "serve", "--dir", tmp_path, status=2, environment={"FAIRPREMIUM_TTP_STUDY_SEED": "1"}).stderr
    )


def test_plan_without_noise_is_the_poisson_error():
    command = [
        "plan",
        "--policies",
        100_000,
        "--claim-rate",
        0.1,
        "--shares",
        "0.2,0.8",
        "--proxy-strength",
        0,
        "--json",
    ]
    *noisy, exact = json.loads(cli(*command, "--coefficients", 4).stdout)
    assert [exact["fair_price"], *exact["best_estimates"]] == pytest.approx(np.sqrt(4 / np.array([10_000, 2000, 8000])))
    assert (np.diff([row["best_estimates"][0] for row in [*noisy, exact]]) < 0).all()


@pytest.mark.slow
def test_plan_agrees_with_simulation():
    generator, segment, errors = np.random.default_rng(0), np.arange(20_000) % 2, []
    for seed in range(150):
        true = (generator.random(20_000) < np.where(segment, 0.8, 0.2)).astype(int)
        frame = pl.DataFrame({"segment": segment, "y": generator.poisson(0.3, 20_000)})
        prepared = Prepared.of(frame, {"response": "y", "family": "poisson", "features": ["segment"]})
        fit = prepared.estimate(privatized(true, 0.75, seed), 0.75, penalty=0)
        errors.append([*(fit.shares @ fit.cell_prices), *fit.cell_prices[0]])
    simulated = np.sqrt(np.mean((np.array(errors) / 0.3 - 1).reshape(-1, 2, 2) ** 2, axis=(0, 2)))
    planned = expected_errors(20_000, 0.3, [0.5, 0.5], np.log(3), 2, 0.36, 1)
    assert [planned.fair_price, planned.best_estimates[0]] == pytest.approx(simulated, rel=0.15)


@pytest.mark.slow
def test_the_planned_cost_of_a_release_matches_an_unpooled_fit():
    generator, rows = np.random.default_rng(0), 20_000
    level = generator.integers(0, 10, rows)
    true = (generator.random(rows) < np.where(level % 2, 0.658, 0.342)).astype(int)
    frame = pl.DataFrame({"x": [f"l{each}" for each in level], "y": generator.poisson(0.2 * np.exp(0.2 * true))})
    prepared = Prepared.of(frame, {"response": "y", "family": "poisson", "features": ["x"], "fit": {"penalty": 0}})
    reported = privatized(true, 0.8, 0)
    exact = prepared.priced(reported, 0.8).fair
    gaps = [np.log(prepared.priced(reported, 0.8, seed, 0.25).fair / exact) for seed in range(15)]
    private, plain = (
        expected_errors(rows, 0.22, [0.5, 0.5], np.log(4), 10, 0.1, 1, e).fair_price for e in (0.25, None)
    )
    assert np.sqrt(private**2 - plain**2) == pytest.approx(np.sqrt(np.mean(np.square(gaps))), rel=0.25)
