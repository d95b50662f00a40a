"""Private sets through the real routes: the promise, the ledger, and what each user is told."""

import json
import os
import uuid

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_parquet
from fairpremium import ServiceError
from fairpremium.launching.launcher import launch
from shared.storage.schema import blobs
from tests.system import SPEC, System, cli, csv, small_book, warned
from ttp_service import audit_log
from ttp_service.custody import catalogue

ROW = pl.int_range(pl.len())


def private(system, book, epsilon=4, **sensitive):
    return system.attributes(book, **{"keep_probability": 0.8, "release_epsilon": epsilon, **sensitive}).name


def spent(system, name):
    return system.actuary.budget(name)["release"]["spent"]


def refusal(system, book, name, **spec):
    with pytest.raises(ServiceError) as raised:
        system.fit(book, name, **spec)
    assert raised.value.status == 422
    return raised.value.detail


class ReadOut:
    """In each level of 60 people, 30 get the responses 1, 2, 4 and so on, so a head spells out their values."""

    def __init__(self, people):
        self.true = np.random.default_rng(0).integers(0, 2, people)
        self.frame = pl.DataFrame({"id": range(people), "sex": np.array(["a", "b"])[self.true]})
        self.frame = self.frame.with_columns(level=pl.format("L{}", ROW // 60))

    def guesses(self, system, name, fit):
        guessed = np.zeros((len(self.true) // 60, 60), int)
        for half in (0, 1):
            book = self.frame.with_columns(claims=pl.when(half == ROW % 60 // 30).then(2 ** (ROW % 30)).otherwise(0))
            model = system.fit(book, name, family="gaussian", exposure=None, features=["level"], fit=fit)
            heads = system.prices(model).gather_every(60).select("best_estimate_a", "best_estimate_b").to_numpy()
            # The level's total is public, so the two means give the size of group b, and so its total.
            sizes = np.clip(np.nan_to_num((2**30 - 1 - 60 * heads[:, 0]) / (heads[:, 1] - heads[:, 0])).round(), 0, 60)
            totals = (heads[:, 1] * sizes).round().clip(0, 2**30 - 1).astype(np.int64)
            guessed[:, 30 * half : 30 * half + 30] = totals[:, None] >> np.arange(30) & 1
        return guessed.ravel()


@pytest.mark.parametrize("people", [6000, pytest.param(60_000, marks=pytest.mark.slow)])
def test_the_read_out_empties_an_exact_set_and_fails_on_a_private_one(system, people):
    attack = ReadOut(people)
    exact = system.attributes(attack.frame).name
    assert (attack.guesses(system, exact, {"estimator": "corrected-risk"}) == attack.true).all()
    name = private(system, attack.frame, 1.5, keep_probability=1)
    with pytest.raises(ServiceError, match="no private form of corrected-risk"):
        attack.guesses(system, name, {"estimator": "corrected-risk"})
    right = attack.guesses(system, name, {"penalty": 0}) == attack.true
    # Each person is attacked in one fit at ε = 1, where no guess is right more than 54.7% of the time.
    assert right.mean() < 0.547 + 3 * 0.5 / np.sqrt(people)
    strongest = right[29::30]
    assert strongest.mean() < 0.547 + 3 * 0.5 / np.sqrt(len(strongest))


def test_the_ledger_charges_once_and_nothing_refills_it(system, book):
    name = private(system, book.head(2500), 1.5)
    before = system.actuary.budget(name)
    assert (before["private"], before["fits_left"], before["release"]["fit_epsilon"]) == (True, 2, 1)
    assert system.actuary.budget(name, 2)["release"]["fit_epsilon"] is None
    first = system.fit(book, name)
    assert first.summary["release_epsilon"] == spent(system, name) == 1
    assert system.actuary.budget(name)["release"]["left"] == before["release"]["left_after_fit"]
    system.attributes(book, name, keep_probability=0.8)
    system.custodian.erase(name, book["id"][:300].to_list())
    repeat = system.fit(book, name)
    assert system.prices(repeat).equals(system.prices(first))
    assert system.actuary.intervals(repeat.id) == system.actuary.intervals(first.id)
    assert (spent(system, name), warned(repeat, "repeats an earlier fit"), warned(first, "repeats")) == (1, True, False)
    assert "is left of 1.5" in refusal(system, book, name, fit={"release_epsilon": 1.2})
    assert not system.prices(system.fit(book, name, seed=1)).equals(system.prices(first))
    left = system.actuary.budget(name)["release"]["left"]
    assert 0.2 < system.fit(book, name, seed=2).summary["release_epsilon"] == left < 0.5
    assert "Only the TTP's operator" in refusal(system, book, name, seed=3)
    assert (spent(system, name), system.spent(name)) == (1.5, 0)
    assert system.prices(system.fit(book, name)).equals(system.prices(first))

    path, operator = f"/v1/budgets/insurer/{name}/release", system.http("ttp", "operator")
    assert system.http("ttp", "custodian").put(path, json={"release_epsilon": 3}).status_code == 403
    for attempt in (lambda: system.custodian.make_private(name, 3), lambda: private(system, book, 3, name=name)):
        with pytest.raises(ServiceError, match="Only the TTP's operator"):
            attempt()
    assert operator.put(path, json={"release_epsilon": 1}).status_code == 409
    assert operator.put(path, json={"release_epsilon": 3}).json()["release"]["spent"] == 1.5
    assert system.fit(book, name, seed=3).summary["release_epsilon"] == 1
    with system.ttp.database.read() as connection:
        entries = [entry for entry in audit_log.entries(connection) if entry.get("set") == name]
    assert [entry["epsilon"] for entry in entries if entry["action"] == "release spent"] == [1, 1, left, 1]
    assert [(e["before"], e["after"]) for e in entries if e["action"] == "release budget raised"] == [(1.5, 3)]


@pytest.mark.parametrize(
    ("spec", "remedy"),
    [
        ({"fit": {"estimator": "posterior-mean"}}, 'estimator = "residual"'),
        ({"fit": {"heads": "multi-task"}}, 'heads = "boosted"'),
        ({"parity": {}}, "Leave out [parity]"),
        ({"fit": {"noise_estimator": "anchor"}}, '"likelihood"'),
    ],
)
def test_what_cannot_be_private_is_refused_before_anything_is_spent(system, book, spec, remedy):
    name = private(system, book)
    assert remedy in refusal(system, book, name, **spec)
    assert "at least 100 different people" in refusal(system, book.head(90), name)
    assert spent(system, name) == 0


def test_the_row_by_row_guards_do_not_run(system, book):
    odd = book.with_columns(claims=pl.col("claims") + 5000 * (ROW == 0), mark=(ROW == 1).cast(int))
    spec = {"features": ["age", "mark"], "transform": {"kind": "identity"}, "holdout": 0.005}
    model = system.fit(odd, private(system, book), **spec)
    assert model.summary["validation"]["best_estimate"]["deviance"] is None
    assert b"Private: this fit spent" in system.actuary.report(model.id)


def test_a_whole_premium_shares_its_epsilon(system):
    book = small_book(20_000)
    name, spec = private(system, book, 1.2), {"family": "frequency-severity", "response": "amount", "count": "claims"}
    model = system.fit(book, name, **spec, pricing={"balance": "proportional"})
    assert model.summary["release_epsilon"] == spent(system, name) == 1
    assert system.prices(model)["fair_price"].dot(book["years"]) == pytest.approx(book["amount"].sum())
    assert "In the severity fit" in refusal(system, book, name, **spec, fit={"release_epsilon": 0.8})
    assert spent(system, name) == 1
    assert 0.5 < system.fit(book, name, **spec, seed=1).summary["release_epsilon"] < 0.8
    assert spent(system, name) == 1.2


def test_an_audit_spends_what_a_plain_fit_does(system, book):
    name = private(system, book)
    model = system.fit(book.with_columns(today=book["years"]), name, current_premium="today")
    assert model.summary["audit"]["gap"] and model.summary["release_epsilon"] == spent(system, name) == 1


def test_boosted_heads_and_a_base_price_are_private_too(system, book):
    name = private(system, book)
    for spec in ({"fit": {"heads": "boosted"}}, {"base_price": "years"}):
        assert system.fit(book, name, **spec).summary["release_epsilon"] == 1
    assert 1.4 < spent(system, name) < 1.5


def test_a_copy_of_the_attribute_is_refused_from_the_noisy_sums(system):
    book = small_book(20_000)
    detail = refusal(system, book.with_columns(title="sex"), private(system, book), features=["age", "title"])
    assert detail.endswith("This concerns: title.")


def test_level_names_tell_nothing_of_anyone(system, book):
    slip, name = book.with_columns(sex=pl.when(ROW < 3).then(pl.lit("other")).otherwise("sex")), uuid.uuid4().hex
    with pytest.raises(ServiceError, match=r"rare level 'other'.*nothing was stored"):
        private(system, slip, name=name)
    assert name not in [each["name"] for each in system.custodian.attribute_sets()]
    assert system.fit(book, private(system, slip, levels=["female", "male", "other"])).summary["levels"][2] == "other"
    incomes = book.with_columns(sex=np.random.default_rng(0).normal(31_400, 5000, len(book)))
    model = system.fit(book, private(system, incomes, quantiles=2))
    assert model.summary["levels"] == ["band 1 of 2", "band 2 of 2"]
    assert b"31400" not in system.actuary.report(model.id)


def test_an_exact_set_warns_and_can_be_made_private_for_good(system, book):
    stored = system.attributes(book.with_columns(sex=pl.col("age")), quantiles=2)
    assert "read every person's TRUE value" in " ".join(stored.warnings)
    earlier = system.fit(book, stored.name, features=["region"], fit={"release_epsilon": 1})
    assert ("release_epsilon" in earlier.summary, warned(earlier, "is exact", "not private")) == (False, True)
    assert system.actuary.budget(stored.name) == {
        "name": stored.name,
        "private": False,
        "fits_left": 49,
        "release": None,
    }
    assert "Earlier fits are not covered" in system.custodian.make_private(stored.name, 2).warnings[0]
    again = system.attributes(book.with_columns(sex=pl.col("age")), stored.name, quantiles=2)
    assert "cheats" not in " ".join(again.warnings)
    assert system.fit(book, stored.name, features=["region"]).summary["levels"] == ["band 1 of 2", "band 2 of 2"]
    assert spent(system, stored.name) == 1


def test_through_the_routes_only_the_noisy_sums_get_out(system, book):
    """The second set is given the first one's draws, and must then give the insurer the same of everything."""
    sparse = book.head(40).with_columns(sex=pl.when(ROW % 2 == 0).then(pl.lit("male")).otherwise(pl.lit("female")))
    portfolio, spec = system.portfolio(book), SPEC | {"holdout": 0.2}

    def received(name):
        try:
            model = system.ready(system.actuary.fit(portfolio, name, spec))
        except ServiceError as error:
            return error.detail, system.actuary.budget(name)["release"]
        figures = system.actuary.figures(model.id) | {"model": "", "fits": [], "attribute_set": ""}
        figures["summary"]["fit_seconds"] = 0
        files = [system.actuary.prices(model.id), system.actuary.intervals(model.id)]
        return json.dumps(figures), files, system.actuary.budget(name)["release"]

    def copy_draws(*names):
        ttp = system.ttp
        with ttp.database.write() as connection:
            source, target = (f"sets/{catalogue.get_row(connection, 'insurer', name)['id']}/" for name in names)
            for name in connection.scalars(blobs.select().where(blobs.c.name.startswith(source))).all():
                ttp.blobs.put(connection, name.replace(source, target), ttp.blobs.get(connection, name))

    lengths = []
    for frames in ((book, sparse), (sparse, book)):
        first, second = (private(system, frame) for frame in frames)
        expected = received(first)
        copy_draws(first, second)
        assert received(second) == expected
        lengths.append(len(expected))
    assert lengths == [3, 2]


@pytest.mark.slow
def test_private_only_refuses_exact_sets_and_a_service_takes_no_seed(tmp_path, book):
    environment = os.environ | {"FAIRPREMIUM_TTP_PRIVATE_ONLY": "true", "FAIRPREMIUM_TTP_STUDY_SEED": "1"}
    with launch(tmp_path, environment=environment) as services:
        system = System(services.connection_file)
        exact = system.attributes(book).name
        assert "private sets only" in refusal(system, book, exact)
        assert system.spent(exact) == 0
        first, second = (system.prices(system.fit(book, private(system, book, keep_probability=1))) for _ in range(2))
        assert not first.equals(second)


@pytest.mark.slow
def test_a_seeded_run_repeats_its_release_noise(tmp_path, book):
    (tmp_path / "book.parquet").write_bytes(as_parquet(book))
    spec = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SPEC.items())
    (tmp_path / "spec.toml").write_text(
        spec + 'sensitive = { column = "sex", keep_probability = 1, release_epsilon = 4 }'
    )
    prices = []
    for number, seed in enumerate((1, 1, 2)):
        cli(
            "run",
            tmp_path / "spec.toml",
            "--policies",
            tmp_path / "book.parquet",
            "--out",
            tmp_path / str(number),
            "--seed",
            seed,
        )
        prices.append(csv((tmp_path / f"{number}/prices.csv").read_bytes()))
    assert (prices[0].equals(prices[1]), prices[0].equals(prices[2])) == (True, False)
    assert json.loads((tmp_path / "0/summary.json").read_text())["release_epsilon"] == 1
