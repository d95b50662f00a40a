"""The report of an audit tells one story, and its text for filing is true of the study that was run."""

import hashlib
import html
import json
import re

import numpy as np
import polars as pl
import pytest

import fairpremium
from benchmarks.harness import codes_of, privatized
from tests.system import SPEC, cli, small_book

AUDITED = SPEC | {"current_premium": "premium"}
THIRD_PARTY = "A custodian uploaded the attribute"


@pytest.fixture(scope="module")
def book():
    book = small_book(20_000)
    fair = 500 * pl.col("years") * (0.01 * (40 - pl.col("age")) + 0.2 * (pl.col("region") == "east")).exp()
    return book.with_columns(premium=fair * pl.when(pl.col("region") == "north").then(1.6).otherwise(1))


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.DOTALL)).split())


def studied(tmp_path, book, sensitive, **arguments):
    fairpremium.run(AUDITED | {"sensitive": {"column": "sex", **sensitive}}, book, **arguments).save(tmp_path)
    return text_of((tmp_path / "report.html").read_text()), json.loads((tmp_path / "report.json").read_text())


def test_a_run_says_who_had_the_attribute_and_how_to_repeat_it(tmp_path, book):
    book.drop("sex").write_csv(policies := tmp_path / "policies.csv")
    book.select("id", "sex").head(12_000).write_csv(attributes := tmp_path / "attributes.csv")
    settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in AUDITED.items())
    sensitive = 'sensitive = { column = "sex", keep_probability = 0.9, release_epsilon = 2 }'
    (spec := tmp_path / "spec.toml").write_text(f'{settings}{sensitive}\naudit = {{ reference = "male" }}')
    files = ["--policies", policies, "--attributes", attributes, "--out", tmp_path / "out"]
    printed = cli("run", spec, *files, "--seed", 5, "--alternative", "capped").stdout
    assert printed.startswith("Read 20,000 policies")
    assert "\nVerdict: beyond tolerance.\nThe group 'female' pays" in printed
    text = text_of((tmp_path / "out/report.html").read_text())
    for words in (
        "read the attribute from a file of its own",
        "that noise protects nobody",
        "which are about 60% of the book",
        '"keep_probability": 0.9',
        f"fairpremium {fairpremium.__version__}",
        *(hashlib.sha256(file.read_bytes()).hexdigest() for file in (policies, attributes)),
    ):
        assert words in text
    for words in (THIRD_PARTY, "differentially private", "Private:", "No group clearly", "Loss ratio", "0.000 "):
        assert words not in text
    figures = json.loads((tmp_path / "out/report.json").read_text())
    assert [each["answer"] for each in figures["answers"]][:2] == ["Yes, beyond tolerance", "female"]
    assert figures["groups"]["reference"] == figures["audit"]["reference"] == "male"
    fair = figures["audit"]["alternatives"][-1]
    assert fair["mean_move"] == pytest.approx(figures["switch"]["mean_move"])
    assert pl.read_csv(tmp_path / "out/alternative/prices.csv").height == book.height


def test_a_confusion_matrix_is_not_called_a_keep_probability(tmp_path, book):
    confusion = {"female": {"female": 0.95, "male": 0.05}, "male": {"female": 0.25, "male": 0.75}}
    text, figures = studied(tmp_path, book, {"confusion": confusion}, alternative="rebuilt")
    assert "known confusion matrix" in text and "Each stored value is the true one" not in text
    assert "from the file of policies" in text and "A repeat draws new noise" in text
    assert any("No alternative was written" in warning for warning in figures["summary"]["warnings"])


@pytest.mark.slow
def test_unknown_noise_widens_the_gap_over_its_whole_range(tmp_path, book):
    noisy = book.with_columns(sex=np.array(["female", "male"])[privatized(codes_of(book["sex"]), 0.85, 0)])
    (text, unknown), (_, known) = (
        studied(tmp_path, noisy, {"privatized": True, "keep_probability": keep}) for keep in ("unknown", 0.85)
    )
    assert "at a rate that was not given" in text and "This study drew no noise" in text
    assert "cover the whole range" in " ".join(unknown["findings"])
    wide, narrow = (each["audit"]["gap"]["female"] for each in (unknown, known))
    assert wide["low"] < narrow["low"] - 0.02 and narrow["high"] + 0.01 < wide["high"]


def test_a_fit_through_the_services_claims_only_what_they_know(system, book):
    model = system.fit(book, system.attributes(book, release_epsilon=2).name, current_premium="premium")
    text = text_of(system.actuary.report(model.id).decode())
    for words in (THIRD_PARTY, "cannot show who runs the TTP", "differentially private", "taken to be the true ones"):
        assert words in text
    assert "one machine" not in text and "seed, so" not in text
