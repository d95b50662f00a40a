from dataclasses import replace

import numpy as np
import pytest

from benchmarks import books
from benchmarks.cluster import local_cluster
from benchmarks.harness import Prepared, privatized
from shared.modelling.blocks import on_threads
from ttp_service.exact.fitting import run_fit
from ttp_service.fits.cluster import on_cluster
from ttp_service.settings import TtpSettings


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("cluster")) as found:
        yield found


@pytest.mark.slow
def test_the_service_fits_on_its_cluster(site, system, cluster, book):
    remote = site(ttp=cluster.settings).serve("ttp", "insurer")
    before = cluster.tasks_done()
    np.testing.assert_allclose(
        remote.prices(remote.fit(book)).drop("id"), system.prices(system.fit(book)).drop("id"), rtol=1e-8
    )
    assert cluster.tasks_done() > before
    limits = cluster.client.run(
        lambda dask_worker: (dask_worker.data.n, dask_worker.memory_manager.memory_spill_fraction)
    )
    assert set(limits.values()) == {(np.inf, False)}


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
