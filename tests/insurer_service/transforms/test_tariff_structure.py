"""Controls, offsets, interactions, base levels, monotone factors and a holdout by time."""

import io
import json
import zipfile
from datetime import date, timedelta

import numpy as np
import onnxruntime
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pydantic import ValidationError

from benchmarks.harness import Prepared, codes_of
from fairpremium import ServiceError
from insurer_service.spec import ModelSpec
from tests.system import csv, warned

FULL = {
    "features": ["age", "fuel", "region"],
    "controls": ["year"],
    "offset": "bonus",
    "interactions": [["age", "fuel"], ["fuel", "region"]],
}
BANDS = {"edges": {"age": [30, 45, 60]}, "reference": {"fuel": "diesel", "year": 2023, "region": "south", "age": 35}}
NUMBERS = {"kind": "identity", "reference": {"fuel": "diesel", "year": 2023, "region": "south", "age": 35}}
SEVERITY = {"family": "gamma", "response": "amount", "exposure": "claims"}
CASES = {
    "bands": FULL | {"transform": BANDS},
    "numbers": FULL
    | {
        "transform": NUMBERS,
        "features": ["age", "fuel", "region", "bm"],
        "interactions": [["fuel", "age"], ["age", "bm"]],
    },
    "monotone": FULL
    | {"transform": BANDS | {"monotone": {"age": "decreasing"}}, "pricing": {"balance": "proportional"}},
    "whole": FULL
    | {
        "family": "frequency-severity",
        "response": "amount",
        "count": "claims",
        "transform": {"monotone": {"age": "increasing"}},
    },
    "base price": {
        "features": ["age", "fuel"],
        "controls": ["region"],
        "interactions": [["age", "fuel"]],
        "base_price": "bonus",
    },
    "boosted": FULL
    | {"controls": ["year", "bm"], "fit": {"heads": "boosted"}, "transform": {"monotone": {"age": "decreasing"}}},
}


@pytest.fixture(scope="module")
def motor():
    generator, rows = np.random.default_rng(0), 24_000
    age, year, bm = (
        generator.integers(18, 80, rows),
        generator.integers(2021, 2025, rows),
        generator.integers(0, 20, rows),
    )
    fuel, region = (
        generator.choice(["petrol", "diesel"], rows, p=[0.7, 0.3]),
        generator.choice(["north", "south", "east"], rows),
    )
    female = generator.random(rows) < np.where(age > 55, 0.25, 0.6) + 0.2 * (fuel == "diesel")
    years, bonus = generator.uniform(0.3, 1, rows).round(3), generator.choice([0.6, 1, 1.5], rows) + 0.3 * female
    score = 0.0004 * (age - 50) ** 2 + 0.4 * female + 0.1 * (year - 2023) + 0.5 * (fuel == "diesel") * (age < 30)
    claims = generator.poisson(years * bonus * np.exp(score + 0.6 * ((region == "east") == (age < 24)) - 1.4))
    columns = {"age": age, "year": year, "bm": bm, "fuel": fuel, "region": region, "years": years, "bonus": bonus}
    amount = generator.gamma(2 * claims, 500 * 1.05 ** (year - 2021)).round(2)
    return pl.DataFrame(
        columns | {"sex": np.where(female, "female", "male"), "claims": claims, "amount": amount}
    ).with_row_index("id")


@pytest.fixture(scope="module")
def fit(system, motor):
    portfolio, name = system.portfolio(motor), system.attributes(motor).name
    common = {"id": "id", "response": "claims", "exposure": "years", "family": "poisson"}
    return lambda **spec: system.ready(system.actuary.fit(portfolio, name, common | spec))


@pytest.fixture(scope="module")
def models(fit):
    return {label: fit(**spec) for label, spec in CASES.items()}


@pytest.mark.parametrize("severity", [False, True])
@pytest.mark.parametrize("transform", [BANDS, NUMBERS], ids=["bands", "numbers"])
def test_coefficients_and_prices_equal_statsmodels(system, motor, fit, transform, severity):
    model = fit(**FULL, **(SEVERITY if severity else {}), transform=transform, fit={"estimator": "corrected-risk"})
    data = motor.with_columns(band=pl.sum_horizontal(pl.col("age") >= edge for edge in (30, 45, 60))).to_pandas()
    age, year = (
        ("C(band, Treatment(1))", "C(year, Treatment(2023))")
        if transform is BANDS
        else ("I(age - 35)", "I(year - 2023)")
    )
    formula = f"rate ~ {age} * C(fuel) + C(fuel) * C(region, Treatment('south')) + {year}"
    data["weight"] = data["claims" if severity else "years"]
    data["rate"] = data["amount" if severity else "claims"] / data["weight"]
    family = sm.families.Gamma(sm.families.links.Log()) if severity else sm.families.Poisson()
    ours, prices = csv(system.actuary.coefficients(model.id)), system.prices(model)
    for sex in ("female", "male"):
        own = data[(data["sex"] == sex) & (data["weight"] > 0)]
        theirs = smf.glm(formula, own, family=family, offset=np.log(own["bonus"]), var_weights=own["weight"]).fit(
            tol=1e-13
        )
        estimates = ours.filter(pl.col("head") == sex, pl.col("estimate") != 0)
        np.testing.assert_allclose(np.sort(estimates["estimate"]), np.sort(theirs.params), atol=1e-6)
        named = estimates.filter(factor="fuel × region", level="petrol × east")["estimate"].item()
        assert named == pytest.approx(
            theirs.params["C(fuel)[T.petrol]:C(region, Treatment('south'))[T.east]"], abs=1e-6
        )
        expected = theirs.predict(data.assign(year=2023), offset=np.log(data["bonus"]))
        np.testing.assert_allclose(prices[f"best_estimate_{sex}"], expected, rtol=1e-6)
    share = data["weight"][data["sex"] == "female"].sum() / data["weight"].sum()
    assert model.summary["pricing_distribution"]["female"] == pytest.approx(share, abs=1e-9)


def test_group_figures_hold_the_offset_and_the_severity(system, motor, models):
    for label, response in (("bands", "claims"), ("whole", "amount")):
        groups = system.actuary.figures(models[label].id)["groups"]
        women = motor.filter(sex="female")
        true = women[response].sum() / women["years"].sum()
        assert groups["mean_claims"][0]["estimate"] == pytest.approx(true, rel=0.01)
        assert groups["exposure_share"][0]["estimate"] == pytest.approx(
            women["years"].sum() / motor["years"].sum(), abs=1e-3
        )
        ratios = [each["estimate"] for each in groups["premiums"]["unaware"]["loss_ratio"]]
        assert 1 < ratios[0] < 1.2 and 0.7 < ratios[1] < 1


def grid(**changes):
    kinds = [(fuel, region) for fuel in ("petrol", "diesel") for region in ("north", "south", "east")]
    return [
        {"age": age, "fuel": f, "region": r, "bm": 7, "bonus": 1.3, **changes}
        for f, r in kinds
        for age in range(10, 95)
    ]


def test_a_quote_sends_the_offset_and_no_control(system, motor, models):
    model = models["bands"]
    quoted = system.actuary.quote(model.id, motor.head(50).drop("year").to_dicts()).fair_prices
    assert quoted == system.prices(model)["fair_price"][:50].to_list()
    assert (
        csv(system.actuary.prices(model.id, motor.head(50).drop("year").write_csv().encode()))["fair_price"].to_list()
        == quoted
    )
    one, doubled = (
        system.actuary.quote(model.id, grid(bonus=bonus, year=year)).fair_prices
        for bonus, year in ((1, 2021), (2, 2024))
    )
    np.testing.assert_allclose(doubled, 2 * np.array(one), rtol=1e-14)
    assert model.summary["controls"] == {"year": 2023}
    explained = system.actuary.quote(model.id, grid()[:1], explain=True).quotes[0]
    steps = explained["explanation"]["factors"]
    assert [step["factor"] for step in steps] == ["age", "fuel", "region"]
    assert explained["explanation"]["base_price"] + sum(s["change"] for s in steps) == pytest.approx(
        explained["fair_price"]
    )
    with pytest.raises(ServiceError, match="offset must be a number above zero"):
        system.actuary.quote(model.id, grid(bonus=0))
    assert warned(models["monotone"], "controls' reference", "balance")


@pytest.mark.parametrize("label", ["bands", "numbers", "whole", "base price", "boosted", "plain boosted"])
def test_a_single_quote_is_that_of_a_batch(system, fit, models, label):
    plain = {
        "features": ["age", "fuel", "region"],
        "controls": ["year"],
        "offset": "bonus",
        "fit": {"heads": "boosted"},
    }
    model, policies = (models.get(label) or fit(**plain)).id, grid()[::41]
    alone = [system.actuary.quote(model, [policy]).fair_prices[0] for policy in policies]
    assert alone == system.actuary.quote(model, policies).fair_prices


def test_a_base_level_changes_no_price(system, fit, models):
    moved = fit(**FULL, transform=BANDS | {"reference": {"year": 2023, "region": "north", "age": 70}})
    np.testing.assert_allclose(
        system.prices(moved)["fair_price"], system.prices(models["bands"])["fair_price"], rtol=1e-12
    )


@pytest.mark.parametrize(("label", "sign"), [("monotone", -1), ("whole", 1), ("boosted", -1)])
def test_the_fair_price_itself_is_monotone(system, models, label, sign):
    def steps(model):
        return sign * np.diff(np.reshape(system.actuary.quote(model, grid()).fair_prices, (6, -1)))

    assert steps(models["bands"].id).min() < -0.01
    repriced = system.ready(system.actuary.reprice(models[label].id, {"distribution": {"female": 0.01, "male": 0.99}}))
    for model in (models[label], repriced):
        assert steps(model.id).min() >= 0
    assert steps(models[label].id).max() > 0.01
    assert abs(models[label].summary["balance"]["bias_before"]) < 0.15 * models[label].summary["balance"]["claims"]


def test_a_monotone_fit_is_the_fit_with_the_offending_bands_merged(motor):
    spec = {"response": "claims", "exposure": "years", "family": "poisson", "features": ["age", "fuel"]}
    spec["fit"] = {"estimator": "corrected-risk"}
    bands = {"edges": {"age": [30, 45, 60]}}
    free, held = (
        Prepared.of(motor, spec | {"transform": transform}).priced(codes_of(motor["sex"]), 1).best_estimates
        for transform in (bands, bands | {"monotone": {"age": "decreasing"}})
    )
    # Claims fall to the age of 30, and rise again later, so all that follows is one band.
    columns = np.column_stack([np.ones(len(motor)), motor["age"] >= 30, motor["fuel"] == "diesel"])
    for own, ours in zip(free, held, strict=True):
        merged = sm.GLM(own, columns, sm.families.Poisson(), var_weights=motor["years"].to_numpy()).fit()
        np.testing.assert_allclose(ours, merged.fittedvalues, rtol=1e-5)


def run_tables(content, policies):
    """As docs/exports.md says."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    rows, weights = (
        pl.read_csv(archive.read(name), infer_schema_length=None).to_dicts() for name in ("heads.csv", "weights.csv")
    )

    def power(row, policy, side):
        value, kind = policy.get(row.get(f"factor{side}")), row.get(f"kind{side}")
        if kind == "band":
            low, high = row[f"from{side}"], row[f"below{side}"]
            return (low is None or low <= value) and (high is None or value < high)
        return (
            value - row[f"from{side}"] if kind == "per unit" else value == row[f"level{side}"] if kind == "level" else 1
        )

    def contribution(row, policy):
        return (
            policy[row["factor"]]
            if row["kind"] == "offset"
            else row["value"] ** (power(row, policy, "") * power(row, policy, "_2"))
        )

    scale = json.loads(archive.read("about.json"))["scale"]
    return [
        scale
        * sum(
            w["weight"] * np.prod([contribution(row, policy) for row in rows if row["head"] == w["head"]])
            for w in weights
        )
        for policy in policies
    ]


@pytest.mark.parametrize("label", CASES)
def test_exports_equal_the_quotes(system, models, run_pmml, label):
    model, policies = models[label].id, grid()[::7]
    quotes = np.array(system.actuary.quote(model, policies).fair_prices) / (1.3 if label == "base price" else 1)
    session = onnxruntime.InferenceSession(system.actuary.export(model, "onnx"))
    kinds = {each.name: object if "string" in each.type else float for each in session.get_inputs()}
    assert not set(kinds) & set(CASES[label]["controls"])
    inputs = {name: np.array([policy[name] for policy in policies], kind) for name, kind in kinds.items()}
    np.testing.assert_allclose(session.run(None, inputs)[0], quotes, rtol=1e-9)
    if label != "boosted":
        output = "adjustment" if label == "base price" else "fair_price"
        np.testing.assert_allclose(run_pmml(system.actuary.export(model, "pmml"), policies, output), quotes, rtol=1e-9)
        tables = system.actuary.export(model, "tables")
    if label not in ("boosted", "base price"):
        np.testing.assert_allclose(run_tables(tables, policies), quotes, rtol=1e-9)


def test_a_whole_premiums_single_table_has_each_level_once(system, models):
    archive = zipfile.ZipFile(io.BytesIO(system.actuary.export(models["whole"].id, "tables")))
    table = pl.read_csv(archive.read("single_table.csv"))
    assert table.filter(factor="fuel")["level"].to_list() == ["diesel", "petrol"]
    assert table.filter(factor="age")["from"].drop_nulls().is_sorted() and "year" not in table["factor"]
    assert json.loads(archive.read("about.json"))["single_table"]["mean_relative_error"] < 0.15


def test_intervals_scale_with_the_offset(system, motor, models):
    found = motor.hstack(csv(system.actuary.intervals(models["bands"].id)).drop("id"))
    alike = found.filter(pl.col("age").is_between(30, 44), fuel="diesel", region="east")
    assert alike["bonus"].n_unique() > 1 and np.ptp((alike["standard_error"] / alike["bonus"]).to_numpy()) < 1e-12


@pytest.mark.parametrize(("column", "start"), [("year", 2024), ("start", "2024-01-01")])
def test_a_holdout_by_time_is_never_fitted(system, motor, column, start):
    book = motor.with_columns(
        start=pl.Series([date(year, 1, 1) + timedelta(n % 300) for n, year in enumerate(motor["year"])])
    )
    name, later = system.attributes(book).name, book["year"] == 2024
    model = system.fit(book, name, controls=["year"], holdout={"column": column, "from": start})
    earlier = system.fit(book.filter(~later), name, controls=["year"])
    np.testing.assert_allclose(
        system.prices(model)["fair_price"].filter(~later), system.prices(earlier)["fair_price"], rtol=1e-9
    )
    assert model.summary["validation"]["rows"] == later.sum()


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"holdout": {"column": "year", "from": 2030}}, "no value from 2030"),
        ({"holdout": {"column": "fuel", "from": 2}}, "holds no numbers"),
        ({"transform": {"reference": {"fuel": "coal"}}}, "transform.reference.*unseen level"),
        ({"transform": {"monotone": {"fuel": "increasing"}}}, "no order"),
        ({"offset": "claims", "response": "bm"}, "offset 'claims' is not above zero in rows"),
    ],
)
def test_a_setting_that_the_data_rule_out_spends_nothing(system, fit, spec, words):
    before = system.custodian.attribute_sets()
    with pytest.raises(ServiceError, match=words):
        fit(features=["age", "fuel"], **spec)
    assert system.custodian.attribute_sets() == before


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"controls": ["age"]}, "also a feature"),
        ({"interactions": [["age", "fule"]]}, "did you mean 'fuel'"),
        ({"interactions": [["age", "age"]]}, "with itself"),
        ({"offset": "age"}, "cannot also be a feature"),
        ({"holdout": {"column": "year", "form": 1}}, "did you mean 'from'"),
        ({"audit": {"tolerance": 0.01}}, "needs the price"),
        ({"base_price": "own", "transform": {"monotone": {"age": "increasing"}}}, "your own"),
    ],
)
def test_settings_that_contradict_each_other(spec, words):
    with pytest.raises(ValidationError, match=words):
        ModelSpec.model_validate({"response": "y", "family": "poisson", "features": ["age", "fuel"], **spec})
