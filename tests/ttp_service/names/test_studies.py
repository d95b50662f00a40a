"""Whole studies from names, through both services."""

import json
import re
import tomllib
import uuid

import numpy as np
import polars as pl
import pytest

import fairpremium
from benchmarks.harness import as_parquet, running
from fairpremium import ServiceError
from fairpremium.inputs.specfile import SpecFile
from fairpremium.inputs.uploads import Uploads
from fairpremium.randomizing.planning import expected_errors, name_classes
from insurer_service.audit.inferred import name_sentences
from shared.errors import InputError
from shared.tables.table import Table
from tests.named_people import AUDITED, FIRST_NAMES, LEVELS, MIXES, SENSITIVE, SPEC, SURNAMES, named_people, true_gap
from tests.system import cli, warned

BOOK = named_people()
NAMES = ["id", "last", "first"]
AREAS = pl.DataFrame({"zone": list("ABCD"), **dict(zip(LEVELS, 1000 * MIXES.T, strict=True))})
TERRITORY = {"territory": {"column": "zone", "population": {level: level for level in LEVELS}}}


def upload(custodian, frame=BOOK, **changes):
    spec = {"id": "id", "keep_probability": 1} | SENSITIVE | changes
    return custodian.upload(uuid.uuid4().hex, as_parquet(frame.select(NAMES)), spec)


def fit(actuary, name, frame=BOOK, spec=AUDITED, areas=None):
    portfolio = actuary.upload(as_parquet(frame.drop("last", "first", "truth"))).id
    areas = None if areas is None else actuary.upload(as_parquet(areas)).id
    return actuary.wait(actuary.fit(portfolio, name, spec, areas=areas).id)


def holds(interval, truth):
    return interval["low"] <= truth <= interval["high"]


@pytest.mark.parametrize("changes", [{}, {"keep_probability": 0.8}, {"release_epsilon": 4}])
def test_a_planted_cost_and_gap_are_found_and_the_conventional_figure_is_too_small(system, changes):
    stored = upload(system.custodian, **changes)
    assert stored.names_found == {"surname": 1, "first": 1} and stored.records == BOOK.height
    audit = fit(system.actuary, stored.name).summary["audit"]
    assert audit["cost_difference"]["lake"]["estimate"] == pytest.approx(0.5, abs=0.05)
    assert audit["cost_difference"]["plain"]["estimate"] == pytest.approx(0, abs=0.04)
    assert audit["gap"]["lake"]["estimate"] == pytest.approx(true_gap(BOOK, "lake"), abs=0.02)
    assert audit["gap_verdict"] == "beyond tolerance" and audit["direct_verdict"] == "within tolerance"
    assert 0.15 < audit["names"]["conventional"]["cost_difference"]["lake"] < 0.4
    wider, own = audit["names"]["if_tables_fit_badly"]["cost_difference"]["lake"], audit["cost_difference"]["lake"]
    assert wider["low"] < own["low"] and wider["high"] > own["high"]


def test_nothing_is_found_where_there_is_nothing(system):
    book = named_people(seed=1, cost_ratios=(1, 1, 1)).with_columns(today=100 * pl.col("fair"))
    book = book.with_columns(first=pl.when(pl.col("zone") != "A").then("first"))
    model = fit(system.actuary, upload(system.custodian, book).name, book)
    audit = model.summary["audit"]
    assert audit["verdict"] == "within tolerance" and holds(audit["cost_difference"]["lake"], 0)
    assert warned(model, "The names tell as much as")


def test_the_conventional_figure_is_the_usual_weighted_one(system):
    conventional = fit(system.actuary, upload(system.custodian).name).summary["audit"]["names"]["conventional"]
    joint = MIXES[BOOK["zone"].replace_strict(list("ABCD"), range(4))]
    for column, table in (("last", SURNAMES), ("first", FIRST_NAMES)):
        joint = joint * np.array([table[name] for name in BOOK[column]]) / np.sum(list(table.values()), axis=0)
    weights = (joint / joint.sum(axis=1, keepdims=True)).T
    costs, loadings = (
        weights @ BOOK[each].to_numpy() / (weights @ BOOK["fair"].to_numpy()) for each in ("claims", "today")
    )
    assert conventional["cost_difference"]["lake"] == pytest.approx(costs[1] / costs[0] - 1, abs=0.025)
    assert conventional["gap"]["lake"] == pytest.approx(loadings[1] / loadings[0] - 1, abs=0.015)


def test_a_verdict_that_depends_on_the_tables_says_so():
    badly = {"gap": {"b": {"estimate": 0.07, "low": 0.04, "high": 0.1}}, "direct_verdict": "within tolerance"}
    audit = {"gap_verdict": "beyond tolerance", "direct_verdict": "within tolerance"}
    sentences = name_sentences(audit | {"names": {"if_tables_fit_badly": badly | {"gap_verdict": "not enough data"}}})
    assert len(sentences) == 2 and "would change from “beyond tolerance” to “not enough data”" in sentences[1]


def test_the_shares_are_compared_with_the_areas(system):
    name = upload(system.custodian).name
    right = fit(system.actuary, name, spec=SPEC | TERRITORY, areas=AREAS)
    names = right.summary["names"]
    assert list(names["area_shares"].values()) == pytest.approx(MIXES.mean(axis=0), abs=0.005)
    assert list(names["shares"].values()) == pytest.approx(MIXES.mean(axis=0), abs=0.015)
    assert not warned(right, "differ from those of the areas")
    assert b"From the areas' populations" in system.actuary.report(right.id)
    wrong = fit(system.actuary, name, spec=SPEC | TERRITORY, areas=AREAS.with_columns(pl.col("lake") * 4))
    assert warned(wrong, "differ from those of the areas", "lake")


@pytest.mark.parametrize("options", [{"estimator": "posterior-mean"}, {"heads": "multi-task"}])
def test_other_estimators_refuse_before_anything_is_spent(system, options):
    name = upload(system.custodian).name
    with pytest.raises(ServiceError, match="only the residual estimator"):
        fit(system.actuary, name, spec=SPEC | {"fit": options})
    assert system.spent(name) == 0


def test_a_file_with_no_header_is_refused_without_quoting_its_first_person(system):
    content = BOOK.select(NAMES).head(50).write_csv(include_header=False).encode()
    with pytest.raises(ServiceError, match="first row must hold") as refusal:
        system.custodian.upload("headless", content, {"id": "id", "keep_probability": 1} | SENSITIVE)
    assert BOOK["last"][0] not in str(refusal.value)


def test_no_name_is_left_anywhere(tmp_path):
    book = BOOK.with_columns(last=pl.when(pl.col("id") < 9).then(pl.lit("Unlistedson & Sons")).otherwise("last"))
    with running(tmp_path) as (_, custodian, actuary):
        stored = upload(custodian, book, release_epsilon=2)
        model = fit(actuary, stored.name, book)
        report = actuary.report(model.id).decode()
        outputs = [
            stored,
            custodian.attribute_sets(),
            model,
            actuary.figures(model.id),
            actuary.prices(model.id),
            report,
        ]
    files = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    everything = b"\n".join([*files, *(str(each).encode() for each in outputs)]).lower()
    assert stored.name.encode() in b"".join(files)
    assert [name for name in [*SURNAMES, *FIRST_NAMES, "Unlistedson"] if name.lower().encode() in everything] == []
    filing = re.search(r'<ol class="method">.*</ol>', report, re.DOTALL).group()
    for words in ("inferred from each person&#39;s surname and first name", "two assumptions", "conventional figures"):
        assert words in filing


def test_the_insurer_gets_no_column_of_names():
    sensitive = SENSITIVE | {"keep_probability": 1}
    uploads = Uploads.of(SpecFile("spec", SPEC | {"sensitive": sensitive}), BOOK.head(100), None, None)
    assert Table.unpack(uploads.attributes).names == NAMES
    assert not {"last", "first"} & set(Table.unpack(uploads.policies).names)
    with pytest.raises(InputError, match="cannot also be a feature"):
        Uploads.of(SpecFile("spec", SPEC | {"features": ["Last"], "sensitive": sensitive}), BOOK.head(100), None, None)


def table_of(counts):
    return pl.DataFrame([(name, *row) for name, row in counts.items()], ["name", *LEVELS], orient="row")


def test_privatize_makes_the_classes_on_the_custodians_machine(system, tmp_path):
    table_of(SURNAMES).write_csv(tmp_path / "surnames.csv")
    BOOK.select(NAMES).write_csv(tmp_path / "people.csv")
    section = f"""column = "people"
        names = {{ surname = "last" }}
        name_table = {{ levels = {json.dumps(LEVELS)}, surname = "surnames.csv" }}
        keep_probability = 0.9"""
    (tmp_path / "spec.toml").write_text(f'id = "id"\n[sensitive]\n{section}')
    out = tmp_path / "classes.csv"
    done = cli("privatize", tmp_path / "spec.toml", "--attributes", tmp_path / "people.csv", "--out", out)
    assert "100% of the surnames" in done.stderr
    assert not any(name.lower() in (done.stdout + out.read_text()).lower() for name in SURNAMES)
    system.custodian.upload("classes", out, {"id": "id"} | tomllib.loads(done.stdout)["sensitive"])
    summary = fit(system.actuary, "classes").summary
    assert summary["keep_probability"] == pytest.approx(0.9) and summary["names"]["parts"] == ["surname"]
    # This draw has no seed. Against the same surnames unrandomized, its standard deviation is 0.018.
    plain = fit(system.actuary, upload(system.custodian, names={"surname": "last"}).name).summary
    found, expected = (each["audit"]["cost_difference"]["lake"]["estimate"] for each in (summary, plain))
    assert found == pytest.approx(expected, abs=0.07) and expected == pytest.approx(0.5, abs=0.07)


@pytest.mark.slow
def test_a_whole_premium_from_names_in_python():
    book = BOOK.with_columns(amount=np.random.default_rng(0).gamma(2 * BOOK["claims"].to_numpy(), 30))
    tables = {"levels": LEVELS, "surname": table_of(SURNAMES), "first": table_of(FIRST_NAMES)}
    spec = AUDITED | {"family": "frequency-severity", "response": "amount", "count": "claims"}
    result = fairpremium.run(
        spec | {"sensitive": SENSITIVE | {"name_table": tables, "keep_probability": 1}}, book, seed=0
    )
    assert result.summary["names"]["found"] == {"surname": 1, "first": 1}
    assert holds(result.summary["audit"]["gap"]["lake"], true_gap(BOOK, "lake"))
    assert result.summary["audit"]["names"]["conventional"]["gap"]["lake"] > 0.05


@pytest.mark.slow
def test_the_demo_finds_its_true_gaps(tmp_path):
    rows = re.findall(r"(?m)^ (\w+) +([-+][\d.]+)% +([-+][\d.]+)%", cli("demo", "--names", "--out", tmp_path).stdout)
    assert [level for level, *_ in rows] == ["asian", "black", "hispanic"]
    assert all(abs(float(true) - float(found)) < 2.5 for _, true, found in rows)


def test_plan_counts_a_named_person_for_less_than_a_known_one():
    def error(names):
        return expected_errors(100_000, 0.1, [0.06, 0.14, 0.18, 0.62], None, 20, 0, 1, names=names).best_estimates[1]

    both, surname = (error(name_classes("us-race", parts)) for parts in (["surname", "first"], ["surname"]))
    assert error(None) == pytest.approx((20 / (100_000 * 0.1 * 0.14)) ** 0.5)
    assert 0.3 < (error(None) / both) ** 2 < 0.7 and 0.1 < (error(None) / surname) ** 2 < 0.35
    planned = ["plan", "--policies", 1000, "--claim-rate", 0.1, "--names", "us-sex", "--shares"]
    assert "female, 40%" in cli(*planned, "male=0.6,female=0.4").stdout
    assert "names each group" in cli(*planned, "0.4,0.6", status=2).stderr
