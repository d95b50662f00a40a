import signal
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import books
from benchmarks.cluster import local_cluster
from benchmarks.harness import Prepared, privatized
from fairpremium import ServiceError
from shared.parallel.blocks import on_threads
from tests.deployment.test_crashes import kill
from tests.deployment.test_ledger import drawn, ledger
from tests.system import eventually, small_book
from ttp_service.exact.fitting import run_fit
from ttp_service.fits.cluster import on_cluster
from ttp_service.release.accounting import units_of
from ttp_service.settings import TtpSettings


@pytest.fixture
def cluster(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("cluster")) as found:
        yield found


def assert_same_prices(first, second):
    np.testing.assert_allclose(first.drop("id"), second.drop("id"), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [None, 3])
def test_a_sharded_fit_outlives_a_worker_and_spends_once(site, cluster, epsilon):
    system, book = site(ttp=cluster.settings).serve("ttp", "insurer"), small_book(30_000)
    name, ttp = system.attributes(book, keep_probability=0.8, release_epsilon=epsilon).name, system.ttp
    model = system.start(book, name)
    eventually(lambda: drawn(ttp) if epsilon else cluster.tasks_done() > 100, pause=0.002)
    assert all(cluster.client.run(lambda dask_worker: len(dask_worker.data)).values())
    cluster.workers[0].kill()
    early = ledger(ttp)[2]
    sharded = system.prices(system.ready(model))
    assert "fit lost a worker" in system.log("ttp")

    # Without the cluster. On a private set this is a repeat, which gets the same noise.
    kill(system.processes["ttp"])
    system.settings["ttp"] = {"port": system.settings["ttp"]["port"]}
    assert_same_prices(sharded, system.serve("ttp").prices(system.fit(book, name)))
    if epsilon:
        spent, logged, draws = ledger(ttp)
        assert spent == logged == [units_of(1)]
        assert 0 < len(early) < len(draws) == 3
        assert early.items() <= draws.items()


def set_status(cluster, status, count):
    """As a worker does to itself when its memory runs short, or when it is told to retire."""

    def change(dask_worker):
        from distributed.core import Status

        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status[status]

    cluster.client.run(change, workers=sorted(cluster.client.nthreads())[:count])


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["paused beforehand", "paused", "closing_gracefully", "frozen"])
def test_a_fit_goes_on_without_a_worker_that_runs_nothing(site, cluster, stop):
    system = site(ttp=cluster.settings | {"dask_stall_seconds": 12}).serve("ttp", "insurer")
    book, ttp = small_book(30_000), system.ttp
    name = system.attributes(book, keep_probability=0.8, release_epsilon=3).name
    if stop == "paused beforehand":
        set_status(cluster, "paused", 1)
    model = system.start(book, name)
    eventually(lambda: drawn(ttp), pause=0.002)
    if stop == "frozen":
        cluster.workers[0].send_signal(signal.SIGSTOP)
    elif stop != "paused beforehand":
        set_status(cluster, stop, 1)
    sharded = system.prices(system.ready(model))
    assert ("fit lost a worker" in system.log("ttp")) == (stop != "paused beforehand")
    kill(system.processes["ttp"])
    system.settings["ttp"] = {"port": system.settings["ttp"]["port"]}
    assert_same_prices(sharded, system.serve("ttp").prices(system.fit(book, name)))
    assert ledger(ttp)[0] == [units_of(1)]


@pytest.mark.slow
def test_with_all_workers_paused_a_fit_fails_with_the_cause_and_the_next_one_runs(site, cluster, book):
    system = site(ttp=cluster.settings | {"dask_stall_seconds": 6}).serve("ttp", "insurer")
    set_status(cluster, "paused", 2)
    for fit in ({}, {"estimator": "posterior-mean"}):
        with pytest.raises(ServiceError, match="all paused for lack of memory"):
            system.fit(book, fit=fit)
    set_status(cluster, "running", 1)
    assert system.fit(book).status == system.fit(book, fit={"estimator": "posterior-mean"}).status == "ready"


@pytest.mark.slow
def test_the_service_fits_on_its_cluster(site, system, cluster, book):
    remote = site(ttp=cluster.settings).serve("ttp", "insurer")
    for fit in ({}, {"estimator": "posterior-mean"}):
        before = cluster.tasks_done()
        assert_same_prices(remote.prices(remote.fit(book, fit=fit)), system.prices(system.fit(book, fit=fit)))
        assert cluster.tasks_done() > before
    with pytest.raises(ServiceError, match="no ids in common"):
        remote.fit(small_book(seed=1), remote.attributes(book).name)
    eventually(lambda: not any(cluster.client.run(lambda dask_worker: len(dask_worker.data)).values()))
    limits = cluster.client.run(
        lambda dask_worker: (dask_worker.data.n, dask_worker.memory_manager.memory_spill_fraction)
    )
    assert set(limits.values()) == {(np.inf, False)}


@pytest.mark.slow
def test_an_audit_on_the_cluster_finds_the_same_gap(site, system, cluster, book):
    book = book.with_columns(today=book["years"] * np.where(book["region"] == "north", 900, 500))
    remote, before = site(ttp=cluster.settings).serve("ttp", "insurer"), cluster.tasks_done()
    dealt, alone = (each.fit(book, current_premium="today").summary["audit"] for each in (remote, system))
    assert cluster.tasks_done() > before and dealt["gap_verdict"] == alone["gap_verdict"] == "beyond tolerance"
    for level, gap in alone["gap"].items():
        assert dealt["gap"][level] == pytest.approx(gap, abs=0.01)


@pytest.mark.slow
def test_the_heads_agree_even_when_a_worker_is_killed(cluster):
    book = books.three_groups(0, 120_000)
    prepared, reported, sums = Prepared.of(book.frame, book.spec), privatized(book.true, 0.8, 0), []
    with on_cluster(TtpSettings(dir=".", **cluster.settings)) as backend:

        def killing(blocks):
            summation = backend(blocks)

            def counted(*arguments):
                sums.append(len(blocks))
                if len(sums) == 3:
                    cluster.workers[0].kill()
                return summation(*arguments)

            return counted

        for estimator in ("posterior-mean", "corrected-risk"):
            local = prepared.estimate(reported, 0.8, estimator=estimator)
            np.testing.assert_allclose(
                replace(local, backend=killing).heads.coefficients, local.heads.coefficients, rtol=0, atol=1e-8
            )
        request, attributes, settings = prepared.request, prepared.attributes(reported, 0.8), TtpSettings(dir=".")
        residual = [run_fit(request, attributes, settings, np.random.default_rng(0), b) for b in (on_threads, killing)]
        np.testing.assert_allclose(residual[0].prices.fair, residual[1].prices.fair, rtol=1e-8)
    assert (min(sums), cluster.workers[0].poll()) == (3, -9)
