"""Each service works with the other's released code, run from the repository's history as a real process."""

import io
import os
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing

import numpy as np
import pytest

from benchmarks.harness import as_parquet, codes_of, privatized
from fairpremium import CustodianClient, InsurerClient, ServiceError
from scripts.ports import free_port
from tests.system import ROOT, SPEC, csv, eventually

FORMAT_1, FORMAT_2 = "8156f6f", "85ec916"
pytestmark = pytest.mark.slow
from_format_2 = pytest.mark.parametrize("released", [FORMAT_2], indirect=True)


@pytest.fixture(scope="module")
def released(request, tmp_path_factory):
    archive = subprocess.run(["git", "archive", getattr(request, "param", FORMAT_1)], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy has no git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(directory := tmp_path_factory.mktemp("released"), filter="data")
    return directory


class Organisations:
    """Set up as docs/operations.md does it, each party from its own code."""

    def __init__(self, directory, **sources):
        self.dir, self.sources, self.processes = directory, sources, {}
        self.ports = {party: free_port() for party in sources}
        urls = {party: f"https://localhost:{port}" for party, port in self.ports.items()}
        directory.mkdir()
        for party in sources:
            self.command(party, "init")
        (directory / "card.json").write_text(self.command("insurer", "card"))
        self.command("ttp", "enrol", "acme", "--card", "card.json", "--url", urls["ttp"], "--out", "invitation.json")
        self.command("insurer", "connect", "invitation.json")
        self.command("ttp", "token", "issue", "custodian", "--insurer", "acme", "--url", urls["ttp"], "--out", "users")
        self.command("insurer", "token", "issue", "actuary", "--url", urls["insurer"], "--out", "users")
        self.custodian = CustodianClient.from_connection(directory / "users/custodian.json")
        self.actuary = InsurerClient.from_connection(directory / "users/actuary.json")

    def _start(self, party, *words, **options):
        command = [sys.executable, "-P", "-m", "fairpremium", *map(str, words), "--dir", party]
        return subprocess.Popen(
            command, cwd=self.dir, env=os.environ | {"PYTHONPATH": str(self.sources[party])}, **options
        )

    def command(self, party, *words):
        process = self._start(party, party, *words, stdout=subprocess.PIPE, text=True)
        printed = process.communicate()[0]
        assert process.returncode == 0
        return printed

    def serve(self, party):
        port = self.ports[party]
        self.processes[party] = self._start(party, party, "serve", "--port", port, stderr=subprocess.DEVNULL)
        eventually(
            lambda: self._start(party, "compose", "probe", "--port", port, stderr=subprocess.DEVNULL).wait() == 0
        )

    def stop(self, party):
        process = self.processes.pop(party)
        process.terminate()
        process.wait(30)

    def upgrade(self, party):
        self.stop(party)
        self.sources[party] = ROOT
        self.serve(party)

    def fit(self, portfolio, name="members", key=None, **spec):
        return self.actuary.wait(self.actuary.fit(portfolio, name, SPEC | spec, idempotency_key=key).id, timeout=120)

    def prices(self, model):
        return csv(self.actuary.prices(model.id)).drop("id").to_numpy()


@pytest.fixture
def both_released(released, tmp_path, book):
    site = Organisations(tmp_path / "site", ttp=released, insurer=released)
    try:
        for party in site.sources:
            site.serve(party)
        noisy = book.with_columns(sex=np.array(["female", "male"])[privatized(codes_of(book["sex"]), 0.8, 0)])
        sensitive = {"id": "id", "column": "sex", "privatized": True, "keep_probability": 0.8}
        site.custodian.upload("members", as_parquet(noisy), sensitive)
        yield site, site.actuary.upload(as_parquet(book.drop("sex"))).id
    finally:
        for party in list(site.processes):
            site.stop(party)


def test_the_ttp_upgrades_first(both_released):
    site, portfolio = both_released
    specs = [{}, {"fit": {"estimator": "corrected-risk"}}]
    before = [site.fit(portfolio, **spec) for spec in specs]
    site.upgrade("ttp")
    for spec, earlier in zip(specs, before, strict=True):
        model = site.fit(portfolio, **spec)
        assert model.summary["estimator"] == earlier.summary["estimator"] != "residual"
        np.testing.assert_allclose(site.prices(model), site.prices(earlier), rtol=1e-9)
        assert b"Fair price report" in site.actuary.report(model.id)
    with pytest.raises(ServiceError, match="posterior-mean"):
        site.fit(portfolio, fit={"estimator": "residual"})
    site.custodian.make_private("members", 4)
    with pytest.raises(ServiceError, match="upgrade an insurer service"):
        site.fit(portfolio)
    assert site.custodian.attribute_sets()[0]["release"]["spent"] == 0


def test_the_insurer_upgrades_first(both_released):
    site, portfolio = both_released
    earlier = site.fit(portfolio, key="first")
    prices = site.prices(earlier)
    site.upgrade("insurer")
    assert site.fit(portfolio, key="first").id == earlier.id
    assert (site.prices(earlier) == prices).all()
    model = site.fit(portfolio)
    assert model.summary["estimator"] == "posterior-mean"
    assert "upgrade the TTP" in " ".join(model.summary["warnings"])
    np.testing.assert_allclose(site.prices(model), prices, rtol=1e-9)
    assert b"Fair price report" in site.actuary.report(model.id)
    for spec in ({"fit": {"estimator": "residual"}}, {"fit": {"heads": "boosted"}}, {"base_price": "years"}):
        with pytest.raises(ServiceError, match="upgrade the TTP service"):
            site.fit(portfolio, **spec)
    assert site.custodian.attribute_sets()[0]["fits_spent"] == 2
    with pytest.raises(ServiceError, match="without private sets, so nothing was stored"):
        site.custodian.upload(
            "new", b"id,sex\n1,a\n2,b", {"id": "id", "column": "sex", "epsilon": 1, "release_epsilon": 4}
        )
    site.upgrade("ttp")
    assert site.fit(portfolio).summary["estimator"] == "residual"
    np.testing.assert_allclose(site.prices(site.fit(portfolio, fit={"estimator": "posterior-mean"})), prices, rtol=1e-9)


@from_format_2
def test_jobs_that_were_queued_before_the_upgrade_still_run(both_released):
    site, portfolio = both_released
    expected = site.prices(site.fit(portfolio))
    site.stop("ttp")
    queued = site.actuary.fit(portfolio, "members", SPEC)
    site.stop("insurer")
    # A tidying and a withdrawal that were still to do, as that release wrote them.
    with closing(sqlite3.connect(site.dir / "insurer/insurer.db")) as database, database:
        for suffix in ("tidying", "withdrawal"):
            database.execute("INSERT INTO jobs VALUES (?, 0, NULL, 0, 0)", [f"{'0' * 32}/{suffix}"])
    site.sources |= {"ttp": ROOT, "insurer": ROOT}
    for party in site.sources:
        site.serve(party)
    np.testing.assert_allclose(site.prices(site.actuary.wait(queued.id, timeout=120)), expected, rtol=0.01)
    with closing(sqlite3.connect(site.dir / "insurer/insurer.db")) as database:
        eventually(lambda: not database.execute("SELECT * FROM jobs").fetchall())


AUDITED = {"current_premium": "years", "audit": {"tolerance": 0.5}}


@from_format_2
def test_an_audit_with_an_older_ttp_clears_no_tariff(both_released):
    site, portfolio = both_released
    stored = site.fit(portfolio, **AUDITED)
    assert stored.summary["audit"]["verdict"] == "within tolerance"
    site.upgrade("insurer")
    assert site.actuary.model(stored.id).summary == stored.summary
    repriced = site.actuary.wait(site.actuary.reprice(stored.id, {}).id)
    fresh = site.fit(portfolio, **AUDITED)
    for model in (repriced, fresh):
        found = model.summary["audit"]
        assert (found["verdict"], found["proxy_verdict"], found["gap"]) == ("not enough data", "within tolerance", None)
        assert "were not tested" in found["finding"] and "TTP service" in " ".join(model.summary["warnings"])
    for model in (stored, repriced, fresh):
        assert site.actuary.figures(model.id)["answers"][0]["answer"] == "Not fully tested"
        assert b"These were not tested" in site.actuary.report(model.id)
    areas = site.actuary.upload(b"region,y,x\nnorth,52,5\nsouth,50,5\neast,51,7").id
    with_areas = SPEC | {"territory": {"column": "region", "position": ["y", "x"]}}
    with pytest.raises(ServiceError, match="cannot use a file of areas"):
        site.actuary.wait(site.actuary.fit(portfolio, "members", with_areas, areas=areas).id)
    site.upgrade("ttp")
    assert site.fit(portfolio, **AUDITED).summary["audit"]["gap"]


@from_format_2
def test_an_older_insurer_is_warned_and_its_private_fits_repeat_exactly(both_released):
    site, portfolio = both_released
    site.custodian.make_private("members", 4)
    earlier = site.fit(portfolio)
    spent = site.actuary.budget("members")
    site.upgrade("ttp")
    np.testing.assert_allclose(site.prices(site.fit(portfolio)), site.prices(earlier), rtol=1e-7)
    assert site.actuary.budget("members") == spent
    audited = site.fit(portfolio, **AUDITED)
    assert "Upgrade the insurer service" in " ".join(audited.summary["warnings"])
    assert b"Fair price report" in site.actuary.report(audited.id)


@pytest.mark.parametrize("released", [FORMAT_1, FORMAT_2], indirect=True)
def test_a_history_that_a_release_wrote_opens_whole_and_goes_on(both_released):
    site, portfolio = both_released
    actuary, policy = site.actuary, {"age": 34, "region": "north"}
    models = [site.fit(portfolio).id]
    models += [
        actuary.wait(actuary.reprice(models[0], {"balance": each}).id).id for each in ("uniform", "proportional")
    ]
    for each in models:
        actuary.promote("motor", each)
    before = actuary.roll_back("motor")["history"]
    with pytest.raises(ServiceError, match="dry_run"):
        actuary.promote("motor", models[0], dry_run=True)
    site.upgrade("insurer")
    after = actuary.tariff("motor")["history"]
    assert [{key: entry[key] for key in before[0]} for entry in after] == before
    assert len(after) == 4
    for entry in after:
        assert actuary.quote_tariff("motor", [policy], on=entry["effective_from"]).model == entry["model"]
    assert actuary.roll_back("motor")["model"] == models[0]
    assert "outside the portfolio's range" in actuary.quote(models[0], [policy | {"age": 340}]).quotes[0]["warnings"][0]
