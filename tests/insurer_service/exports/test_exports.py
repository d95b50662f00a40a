import io
import json
import zipfile
from xml.etree import ElementTree

import numpy as np
import onnx
import onnxruntime
import polars as pl
import pytest

from fairpremium import ServiceError
from insurer_service.models import store
from tests.system import SPEC, csv

ROW = pl.int_range(pl.len())
BINS, IDENTITY = {"transform": {"edges": {"age": [25, 40.1, 60]}}}, {"transform": {"kind": "identity"}}
LINEAR = {
    "bins": BINS | {"pricing": {"balance": "uniform"}},
    "identity": IDENTITY | {"pricing": {"balance": "proportional"}},
    "gaussian": BINS | {"family": "gaussian", "response": "amount"},
    "bernoulli": IDENTITY | {"family": "bernoulli", "response": "any", "exposure": None},
}
NETWORKS = {
    "network": {"transform": {"kind": "network"}},
    "hidden units only": {"transform": {"kind": "network", "send_factors": False}},
    "multi-task": IDENTITY
    | {"fit": {"heads": "multi-task", "networks": 2}, "parity": {"curve": [], "penalty": "correlation"}},
}
BOOSTED = {
    f"boosted {family}": {"family": family, "response": response, "exposure": None, "fit": {"heads": "boosted"}}
    for family, response in (("poisson", "bumpy"), ("gaussian", "bumpy"), ("bernoulli", "any bump"))
}
BASE = {"base price": BINS | {"base_price": "technical", "pricing": {"balance": "proportional"}}}
SLOW_NETWORKS = [pytest.param(label, marks=pytest.mark.slow) for label in NETWORKS]
AGES = [-5, 18, np.nextafter(25, 0), 25, np.nextafter(40.1, 0), 40.1, 60, 120, None]
POLICIES = [
    {"age": age and float(age), "region": region, "technical": 0.7}
    for age in AGES
    for region in ("north", "Côte <&>", "hamlet", None)
]


@pytest.fixture(scope="module")
def models(system, book):
    region = (
        pl.when(ROW < 3).then(pl.lit("hamlet")).when(ROW % 30 != 5).then(pl.col("region").replace("east", "Côte <&>"))
    )
    book = book.with_columns(region=region, age=pl.when(ROW % 25 != 0).then("age"), any=pl.col("claims").clip(0, 1))
    bump = ((pl.col("age") < 40) == (pl.col("region") == "north")).fill_null(False)
    book = book.with_columns(
        (bump ^ (ROW % 7 == 0)).cast(int).alias("any bump"),
        bumpy=pl.col("claims") + 2 * bump,
        technical=0.5 + 0.01 * (ROW % 9),
    )
    portfolio, name = system.portfolio(book), system.attributes(book, keep_probability=0.9).name
    specs = (
        LINEAR
        | NETWORKS
        | BOOSTED
        | BASE
        | {"severity": {"response": "amount", "exposure": "claims", "family": "gamma"}}
    )
    combined = {
        "whole premium": [["identity", "severity"], ["gaussian"]],
        "whole premium on a base": [["base price", "severity"]],
    }

    class FittedWhenNeeded(dict):
        def __missing__(self, label):
            if label in combined:
                started = system.actuary.combine([[self[part] for part in peril] for peril in combined[label]])
            else:
                started = system.actuary.fit(portfolio, name, SPEC | specs[label])
            return self.setdefault(label, system.ready(started).id)

    return FittedWhenNeeded()


def run_onnx(content, policies):
    onnx.checker.check_model(onnx.load_from_string(content), full_check=True)
    session = onnxruntime.InferenceSession(content)
    inputs = {
        "age": np.array([p["age"] for p in policies], float),
        "region": np.array([p["region"] or "" for p in policies], object),
        "technical": np.array([p.get("technical", 1) for p in policies], float),
    }
    inputs = {each.name: inputs[each.name] for each in session.get_inputs()}
    return dict(zip([output.name for output in session.get_outputs()], session.run(None, inputs), strict=True))


@pytest.mark.parametrize("label", [*LINEAR, *SLOW_NETWORKS, *BOOSTED, "whole premium", "whole premium on a base"])
def test_onnx_equals_the_quotes(system, models, label):
    found = run_onnx(system.actuary.export(models[label], "onnx"), [*POLICIES, {"age": 30, "region": "mars"}])
    quotes = pl.DataFrame(system.actuary.quote(models[label], POLICIES).quotes)
    assert list(found) == [name for name in quotes.columns if name != "warnings"]
    for name, prices in found.items():
        np.testing.assert_allclose(prices[:-1], quotes[name], rtol=1e-9)
        assert np.isnan(prices[-1])


def is_no_price(value):
    return value is None or np.isnan(value)


@pytest.mark.parametrize("label", [*LINEAR, "whole premium", "whole premium on a base"])
def test_pmml_equals_the_quotes(system, models, run_pmml, label):
    *prices, unseen = run_pmml(system.actuary.export(models[label], "pmml"), [*POLICIES, {"age": 30, "region": "mars"}])
    np.testing.assert_allclose(prices, system.actuary.quote(models[label], POLICIES).fair_prices, rtol=1e-9)
    assert is_no_price(unseen)


@pytest.mark.parametrize("transform", [BINS, IDENTITY])
def test_an_empty_value_that_the_model_never_saw_has_no_price(system, book, run_pmml, transform):
    model, policies = system.fit(book, **transform), [{"age": None, "region": "north"}, {"age": 30, "region": None}]
    assert np.isnan(run_onnx(system.actuary.export(model.id, "onnx"), policies)["fair_price"]).all()
    assert all(map(is_no_price, run_pmml(system.actuary.export(model.id, "pmml"), policies)))


@pytest.mark.slow
def test_pmml_keeps_the_rules_of_strict_evaluators(system, book, run_pmml):
    """JPMML rejects an interval with no bound, and expressions nested past 100."""
    generator = np.random.default_rng(0)
    wide = book.with_columns(**{f"f{n}": generator.integers(0, 3, len(book)) for n in range(120)}, same=1.5)
    features = ["same", *(f"f{n}" for n in range(120))]
    model, policies = system.fit(wide, features=features).id, wide.select(features).head(2).to_dicts()
    content = system.actuary.export(model, "pmml")
    root = ElementTree.fromstring(content)

    def depth(node):
        return 1 + max(map(depth, node), default=0)

    assert depth(root) < 30
    assert all({"leftMargin", "rightMargin"} & set(each.attrib) for each in root.iterfind(".//{*}Interval"))
    np.testing.assert_allclose(
        run_pmml(content, policies), system.actuary.quote(model, policies).fair_prices, rtol=1e-9
    )


def look_up(table, policy, link):
    """Prices a policy from one table, as docs/exports.md describes."""
    values = []
    for row in table.iter_rows(named=True):
        value = policy.get(row["factor"])
        if row["kind"] == "per unit" and value is not None:
            values.append(
                row["value"] * (value - row["from"]) if link == "identity" else row["value"] ** (value - row["from"])
            )
        in_band = (
            row["kind"] == "band" and value is not None and (row["from"] or -np.inf) <= value < (row["below"] or np.inf)
        )
        if (
            in_band
            or row["kind"] == "base"
            or (row["kind"], row["level"]) == (("empty", "(empty)") if value is None else ("level", value))
        ):
            values.append(row["value"])
    total = sum(values) if link == "identity" else np.prod(values)
    return total / (1 + total) if link == "logit" else total


@pytest.mark.parametrize("label", [*LINEAR, "whole premium"])
def test_the_tables_are_exact(system, models, label):
    archive = zipfile.ZipFile(io.BytesIO(system.actuary.export(models[label], "tables")))
    heads, about = csv(archive.read("heads.csv")), json.loads(archive.read("about.json"))

    def price(policy):
        total = 0
        for head, weight in csv(archive.read("weights.csv")).rows():
            for peril in heads.filter(head=head).partition_by("peril"):
                total += weight * np.prod(
                    [look_up(part, policy, part["link"][0]) for part in peril.partition_by("part")]
                )
        return about["scale"] * total + about["shift"]

    np.testing.assert_allclose(
        list(map(price, POLICIES)), system.actuary.quote(models[label], POLICIES).fair_prices, rtol=1e-9
    )


def test_the_single_table_states_its_own_error(system, book, model):
    archive = zipfile.ZipFile(io.BytesIO(system.actuary.export(model.id, "tables")))
    table, stated = csv(archive.read("single_table.csv")), json.loads(archive.read("about.json"))["single_table"]
    errors = np.abs(
        np.array([look_up(table, policy, "log") for policy in book.to_dicts()])
        / system.prices(model)["fair_price"].to_numpy()
        - 1
    )
    assert stated == pytest.approx(
        {"worst_relative_error": errors.max(), "mean_relative_error": np.average(errors, weights=book["years"])}
    )
    assert 0 < errors.max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tables", "pmml"])
def test_networks_point_to_onnx(system, models, kind):
    for label in ("network", "multi-task"):
        with pytest.raises(ServiceError, match="Export this model as onnx"):
            system.actuary.export(models[label], kind)
    with pytest.raises(ServiceError, match=r"cannot hold trees.*onnx"):
        system.actuary.export(models["boosted poisson"], kind)


def test_the_boosted_models_here_have_trees(system, models):
    assert all(store.load_rating(system.insurer, models[label]).parts[0].trees for label in BOOSTED)


@pytest.mark.parametrize("kind", ["onnx", "pmml", "tables"])
def test_a_base_price_exports_its_adjustment(system, models, request, kind):
    content = system.actuary.export(models["base price"], kind)
    policies = [{"age": policy["age"], "region": policy["region"]} for policy in POLICIES]
    if kind == "onnx":
        found = run_onnx(content, policies)["adjustment"]
    elif kind == "pmml":
        found = request.getfixturevalue("run_pmml")(content, policies, "adjustment")
    else:
        archive = zipfile.ZipFile(io.BytesIO(content))
        about, weights = json.loads(archive.read("about.json")), csv(archive.read("weights.csv"))["weight"].to_numpy()
        heads, odds = (
            np.array(
                [[look_up(table, p, "log") for p in policies] for table in csv(archive.read(name)).partition_by("head")]
            )
            for name in ("heads.csv", "odds.csv")
        )
        found = about["scale"] * weights @ heads / ((odds * heads).sum(0) / odds.sum(0)) ** about["power"]
    np.testing.assert_allclose(
        0.7 * np.array(found), system.actuary.quote(models["base price"], POLICIES).fair_prices, rtol=1e-9
    )
    shifted = system.ready(system.actuary.reprice(models["base price"], {"balance": "uniform"}))
    with pytest.raises(ServiceError, match="uniform balance"):
        system.actuary.export(shifted.id, kind)
