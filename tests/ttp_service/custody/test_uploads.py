"""The promise starts at the upload: edges, private quantiles, and the operator's cap on ε."""

import tomllib

import numpy as np
import polars as pl
import pytest

from benchmarks import upload_audit
from fairpremium import ServiceError
from fairpremium.launching.launcher import launch
from tests.system import System, cli, small_book, warned
from ttp_service.custody.private_edges import PrivateQuantiles, cost_of_edges
from ttp_service.release.accounting import UNITS_PER_RHO, epsilon_of, units_of

INCOMES = small_book().with_columns(sex=np.random.default_rng(0).lognormal(10.3, 0.5, 3000).round())


def budget(system, name):
    return system.actuary.budget(name)["release"]


def test_given_edges_cost_nothing_name_their_bands_and_cannot_change(system):
    stored = system.attributes(INCOMES, edges=[50_000, 20_000], release_epsilon=4)
    assert budget(system, stored.name)["spent"] == 0
    summary = system.fit(INCOMES, stored.name).summary
    shares = np.histogram(INCOMES["sex"], [0, 20_000, 50_000, np.inf], weights=INCOMES["years"])[0]
    assert summary["levels"] == ["under 20000", "20000 to 50000", "50000 and over"]
    assert list(summary["pricing_distribution"].values()) == pytest.approx(shares / shares.sum(), abs=0.03)
    with pytest.raises(ServiceError, match="other edges, which cannot change"):
        system.attributes(INCOMES, stored.name, edges=[20_000])


def test_private_quantiles_are_charged_once(system):
    stored = system.attributes(INCOMES, quantiles=3, release_epsilon=4)
    assert budget(system, stored.name)["spent"] == 1 and "has spent ε = 1 of 4" in stored.warnings[0]
    system.attributes(INCOMES.with_columns(id=pl.col("id") + "b"), stored.name, quantiles=3, release_epsilon=4)
    assert budget(system, stored.name)["spent"] == 1
    model = system.fit(INCOMES, stored.name)
    assert list(model.summary["pricing_distribution"].values()) == pytest.approx([1 / 3] * 3, abs=0.04)
    assert not warned(model, "exact quantiles")
    with pytest.raises(ServiceError, match="too many equal values"):
        system.attributes(INCOMES.with_columns(sex=pl.col("claims") // 3), quantiles=4, release_epsilon=4)


@pytest.mark.parametrize("bands", [2, 5, 20])
@pytest.mark.parametrize("study", [None, np.random.default_rng(0)], ids=["OpenDP", "seeded"])
def test_private_quantiles_are_near_the_true_ones(bands, study):
    values = np.random.default_rng(1).normal(0, 300, 40_000)
    quantiles = PrivateQuantiles(cost_of_edges(4), study)
    edges = quantiles.edges(values, bands)
    below = [np.mean(values < edge) for edge in edges]
    assert below == pytest.approx(np.arange(1, bands) / bands, abs=0.01) and not quantiles.has_empty_band(values, edges)


@pytest.mark.parametrize("study", [None, np.random.default_rng(0)], ids=["OpenDP", "seeded"])
def test_an_edge_is_chosen_with_the_chance_that_its_cost_allows(study):
    """The two candidates miss the median by 20 and by 10 ranks, and ρ = 1/200 buys a scale of 10."""
    values, quantiles = np.repeat([0.0, 1, 2], [30, 10, 60]), PrivateQuantiles(UNITS_PER_RHO, study)
    chosen = [quantiles._choose(values, np.array([0.5, 1.5]), 0.5, 1 / 200) for _ in range(1500)]
    assert chosen.count(1.5) / 1500 == pytest.approx(1 / (1 + np.exp(-1)), abs=0.06)


def test_edges_from_a_sets_own_data_are_warned_of_once_it_is_private(system):
    stored = system.attributes(INCOMES, quantiles=2)
    assert "exact quantiles of its own data" in system.custodian.make_private(stored.name, 2).warnings[-1]
    assert "exact quantiles of its own data" in system.attributes(INCOMES, stored.name, quantiles=2).warnings[-1]
    assert b"exact quantiles of its own data" in system.actuary.report(system.fit(INCOMES, stored.name).id)


def test_privatize_takes_the_quantiles_cost_off_the_epsilon_that_it_prints(tmp_path):
    INCOMES.write_csv(tmp_path / "true.csv")
    section = 'id = "id"\n[sensitive]\ncolumn = "sex"\nkeep_probability = 0.8\nquantiles = 2\nrelease_epsilon = 4'
    (tmp_path / "spec.toml").write_text(section)
    done = cli(
        "privatize", tmp_path / "spec.toml", "--attributes", tmp_path / "true.csv", "--out", tmp_path / "out.csv"
    )
    left = tomllib.loads(done.stdout)["sensitive"]["release_epsilon"]
    assert 3.999 < epsilon_of(units_of(left) + cost_of_edges(4)) <= 4


def test_a_large_epsilon_is_warned_of_in_the_answer_and_the_report(system, book):
    stored = system.attributes(book, keep_probability=0.8, release_epsilon=1000)
    assert "release ε of 1000 is so large" in stored.warnings[0]
    assert "release ε of 1000 is so large" in system.actuary.report(system.fit(book, stored.name).id).decode()
    assert not system.attributes(book, keep_probability=0.8, release_epsilon=10).warnings


@pytest.mark.slow
def test_the_operators_cap_stops_a_larger_epsilon_by_every_route(site, book):
    system = site(ttp={"max_release_epsilon": 4}).serve("ttp")
    exact = system.attributes(book).name
    for attempt in (
        lambda: system.attributes(book, "large", release_epsilon=4.5),
        lambda: system.attributes(book, exact, release_epsilon=4.5),
        lambda: system.custodian.make_private(exact, 1000),
    ):
        with pytest.raises(ServiceError, match="at most 4") as refusal:
            attempt()
        assert refusal.value.status == 403
    assert [(each["name"], each["release"]) for each in system.custodian.attribute_sets()] == [(exact, None)]
    assert system.attributes(book, "large", release_epsilon=4).records == len(book)


@pytest.mark.slow
def test_the_audit_from_upload_to_summary_holds_and_fails_on_exact_quantiles(tmp_path):
    with launch(tmp_path) as services:
        system = System(services.connection_file)
        private, exact = (
            upload_audit.lower_bound(upload_audit.first_shares(system.custodian, system.actuary, upload, 30))
            for upload in (upload_audit.private_quantiles, upload_audit.exact_quantiles)
        )
    assert private < 1 < exact
