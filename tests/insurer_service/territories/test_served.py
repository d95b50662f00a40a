"""Models with a file of areas, through both services: their quotes, exports, intervals and report."""

import io
import json
import re
import zipfile

import numpy as np
import onnxruntime
import polars as pl
import pytest

import fairpremium
from benchmarks.harness import as_parquet
from benchmarks.territories import SPEC, StateBook, area_file, territory
from fairpremium import ServiceError
from insurer_service.report import maps
from tests.insurer_service.exports.test_exports import look_up
from tests.system import cli, csv, warned

STATE = "simulated 400"
BOOK = StateBook.simulate(STATE, 20_000, 0, 1.3)
AREAS = area_file(STATE)
EMPTY = AREAS.filter(pl.col("zip").str.starts_with("0"))["zip"][0]
FRAME = BOOK.frame.with_columns(
    # A spreadsheet has taken off the leading zeros.
    pl.col("zip").cast(int),
    sex=np.array(["a", "b"])[BOOK.true],
    today=5000 * BOOK.unaware,
    amount=np.random.default_rng(0).gamma(2 * BOOK.claims, 500),
    any=BOOK.claims.clip(0, 1),
    years=pl.col("age") * 10 + 20,
).filter(pl.col("zip") != int(EMPTY))
POLICIES = [
    {"zip": code, "age": "1", "car": "2", "today": 400.0, "years": 30.0}
    for code in (EMPTY, EMPTY.lstrip("0"), *AREAS["zip"][-3:])
]
KINDS = {
    "audited": {"current_premium": "today"},
    "whole premium": {
        "family": "frequency-severity",
        "response": "amount",
        "count": "claims",
        "current_premium": "today",
    },
    "boosted": {"fit": {"heads": "boosted"}, "current_premium": "today"},
    "base price": {"base_price": "today"},
    "gaussian": {"family": "gaussian", "response": "amount", "holdout": 0.2},
    "bernoulli": {"family": "bernoulli", "response": "any"},
    "tweedie with a control": {
        "family": "tweedie",
        "response": "amount",
        "features": ["zip", "age"],
        "controls": ["car"],
    },
    "monotone with an offset": {
        "features": ["zip", "years"],
        "categorical": [],
        "offset": "today",
        "transform": {"monotone": {"years": "decreasing"}},
    },
}


@pytest.fixture(scope="module")
def fit(system):
    portfolio, areas = system.portfolio(FRAME), system.actuary.upload(as_parquet(AREAS)).id
    name = system.attributes(FRAME, keep_probability=0.9).name
    return lambda **spec: system.ready(system.actuary.fit(portfolio, name, SPEC | territory() | spec, areas=areas))


@pytest.fixture(scope="module")
def audited(fit):
    return fit(**KINDS["audited"])


def by_onnx(content, policies):
    session = onnxruntime.InferenceSession(content)
    inputs = {each.name: [policy[each.name] for policy in policies] for each in session.get_inputs()}
    arrays = {
        name: np.array(values, object if isinstance(values[0], str) else float) for name, values in inputs.items()
    }
    return session.run(None, arrays)[0]


def by_tables(archive, policies):
    heads = pl.read_csv(archive.read("heads.csv"), schema_overrides={"level": pl.String})
    weights = csv(archive.read("weights.csv")).rows()
    return [
        sum(weight * look_up(heads.filter(head=head), policy, "log") for head, weight in weights) for policy in policies
    ]


def test_every_export_equals_the_quotes_also_for_an_area_without_policies(system, audited, run_pmml):
    quotes = system.actuary.quote(audited.id, POLICIES).fair_prices
    assert quotes[0] == quotes[1] and len(set(quotes)) == 4
    assert [system.actuary.quote(audited.id, [policy]).fair_prices[0] for policy in POLICIES] == quotes
    np.testing.assert_allclose(by_onnx(system.actuary.export(audited.id, "onnx"), POLICIES), quotes, rtol=1e-9)
    np.testing.assert_allclose(run_pmml(system.actuary.export(audited.id, "pmml"), POLICIES), quotes, rtol=1e-9)
    archive = zipfile.ZipFile(io.BytesIO(system.actuary.export(audited.id, "tables")))
    np.testing.assert_allclose(by_tables(archive, POLICIES), quotes, rtol=1e-9)
    single = pl.read_csv(archive.read("single_table.csv"), schema_overrides={"level": pl.String})
    stated = json.loads(archive.read("about.json"))["single_table"]["worst_relative_error"]
    np.testing.assert_allclose([look_up(single, policy, "log") for policy in POLICIES], quotes, rtol=stated)


def test_an_area_without_policies_is_priced_like_its_neighbours(system, audited):
    assert warned(audited, "1 area has no policies", EMPTY)
    assert audited.summary["territory"]["areas_without_policies"] == 1
    areas = csv(system.actuary.levels(audited.id)).filter(factor="zip")
    (own,) = areas.filter(exposure=0).to_dicts()
    distance = (pl.col("latitude") - own["latitude"]) ** 2 + (pl.col("longitude") - own["longitude"]) ** 2
    neighbours = areas.sort(distance)["fair_relativity"][1:7]
    assert neighbours.min() <= own["fair_relativity"] <= neighbours.max()
    with pytest.raises(ServiceError, match="unseen level"):
        system.actuary.quote(audited.id, [POLICIES[0] | {"zip": "no such"}])


def test_the_report_has_maps_and_links_to_the_rest(system, audited):
    page = system.actuary.report(audited.id).decode()
    assert page.count('<figure class="map">') >= 2 and "Today&#39;s price ÷ the fair price" in page
    assert '<a href="levels">' in page and not re.search(r"https?://|<script", page)


def test_an_alternative_and_a_repricing_keep_working(system, audited):
    repriced = system.ready(system.actuary.reprice(audited.id, {"balance": "proportional"}))
    before, after = (np.array(system.actuary.quote(each.id, POLICIES).fair_prices) for each in (audited, repriced))
    assert np.ptp(after / before) < 1e-12
    assert audited.summary["audit"]["drivers"]["b"]["factors"][0]["factor"] == "zip"
    adopted = system.ready(system.actuary.adopt(audited.id, "without"))
    assert system.prices(adopted)["fair_price"].sum() == pytest.approx(FRAME["today"].sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_each_kind_of_model_prices_every_area(system, fit, kind):
    model = fit(**KINDS[kind])
    quotes = np.array(system.actuary.quote(model.id, POLICIES).fair_prices)
    exported = by_onnx(system.actuary.export(model.id, "onnx"), POLICIES)
    np.testing.assert_allclose(exported * (400 if kind == "base price" else 1), quotes, rtol=1e-9)
    assert b'<figure class="map">' in system.actuary.report(model.id)
    assert bool(model.summary["territory"]["smoothing"]) == (kind != "base price")
    if kind != "base price":
        balance = model.summary["balance"]
        assert balance["premium_after"] == pytest.approx(balance["claims"], rel=0.25 if "control" in kind else 0.04)
    if kind != "boosted":
        intervals = csv(system.actuary.intervals(model.id))
        assert 0 < (intervals["standard_error"] / intervals["fair_price"]).median() < 0.3
        assert zipfile.ZipFile(io.BytesIO(system.actuary.export(model.id, "tables"))).testzip() is None


def test_the_file_and_the_section_go_together(system):
    portfolio = system.portfolio(FRAME.head(100))
    for spec, areas, error in (
        (territory(), None, "goes together"),
        ({}, portfolio, "goes together"),
        (territory(), portfolio, "file of areas has no column 'latitude'"),
    ):
        with pytest.raises(ServiceError, match=error):
            system.actuary.fit(portfolio, "none", SPEC | spec, areas=areas)


@pytest.mark.slow
def test_inspect_proposes_the_territory_and_run_takes_the_areas(tmp_path):
    frame = FRAME.select("id", "zip", "age", "claims", "sex")
    spec = fairpremium.inspect(frame)
    assert '[territory]\ncolumn = "zip"' in spec and "--areas FILE" in spec
    (tmp_path / "spec.toml").write_text(spec.replace("# position", "position"))
    frame.write_csv(tmp_path / "policies.csv")
    AREAS.write_csv(tmp_path / "areas.csv", separator=";", decimal_comma=True)
    command = ["run", tmp_path / "spec.toml", "--policies", tmp_path / "policies.csv", "--out", tmp_path, "--seed", 1]
    assert "--areas FILE" in cli(*command, status=2).stderr
    cli(*command, "--areas", tmp_path / "areas.csv")
    assert f"zip,{EMPTY},0.0," in (tmp_path / "levels.csv").read_text()
    in_python = fairpremium.run(tmp_path / "spec.toml", frame, areas=AREAS, seed=1)
    np.testing.assert_allclose(in_python.prices["fair_price"], pl.read_csv(tmp_path / "prices.csv")["fair_price"])


def test_a_map_puts_north_up_and_keeps_its_size():
    generator, sizes = np.random.default_rng(0), []
    for count in (3000, 30_000):
        latitudes = generator.uniform(30, 40, count)
        areas = {"level": [], "latitude": latitudes, "longitude": generator.uniform(-100, -90, count)}
        areas |= {"exposure": np.ones(count), "fair_relativity": np.exp((latitudes - 35) / 10)}
        (drawn,) = maps.territory_maps({"areas": areas})
        rows = [np.mean([int(y) for y in re.findall(r" (\d+)h", path)]) for _, path in drawn.layers]
        assert len(rows) == len(maps.COLOURS) and rows == sorted(rows, reverse=True)
        sizes.append(sum(len(path) for _, path in drawn.layers))
    assert sizes[1] < 1.5 * sizes[0]


def test_the_maps_colours_darken_in_order():
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in maps.COLOURS]) / 255
    luminances = channels**2.2 @ [0.2126, 0.7152, 0.0722]
    assert (luminances[1:] < 0.8 * luminances[:-1]).all()
