"""A private fit that is stopped between its sums, or withdrawn before them."""

import sqlite3
from contextlib import closing, suppress

import psutil
import pytest

from fairpremium import ServiceError
from tests.deployment.test_crashes import QUICK, events
from tests.deployment.test_ledger import drawn, ledger
from tests.system import eventually, small_book
from ttp_service.release.accounting import units_of

pytestmark = pytest.mark.slow
BOOK = small_book(40_000)


def worker_of(system):
    return psutil.Process(events(system, "ttp", "worker started")[-1]["pid"])


def has_stopped(worker):
    """The signal only asks a process to stop, and each of its threads may run on for a moment."""
    with suppress(psutil.NoSuchProcess):
        return all(psutil.Process(thread.id).status() == psutil.STATUS_STOPPED for thread in worker.threads())


def hold(worker, ttp):
    """Suspends the worker at a moment when it neither writes to the database nor reads it."""
    with closing(sqlite3.connect(ttp.database.engine.url.database, isolation_level=None)) as database:
        while True:
            # While this connection writes, the worker cannot.
            database.execute("PRAGMA busy_timeout = 60000")
            database.execute("BEGIN IMMEDIATE")
            worker.suspend()
            eventually(lambda: has_stopped(worker), pause=0.001)
            database.execute("ROLLBACK")
            # A suspended reader would keep an erasure from emptying the log.
            database.execute("PRAGMA busy_timeout = 2000")
            is_blocked = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
            if not is_blocked:
                return
            worker.resume()


def test_a_retry_finishes_on_one_state_of_the_set_or_fails_alike_whoever_was_named(site):
    system = site(ttp=QUICK).serve("ttp", "insurer")
    ttp, private = system.ttp, {"keep_probability": 0.8, "release_epsilon": 4}
    changes = {
        "nothing": lambda name: None,
        "an upload": lambda name: system.attributes(BOOK, name, **private),
        "a member erased": lambda name: system.custodian.erase(name, BOOK["id"][0]),
        "a stranger erased": lambda name: system.custodian.erase(name, BOOK["id"][-1]),
    }
    outcomes = {}
    for label, change in changes.items():
        name, before = system.attributes(BOOK.head(24_000), **private).name, drawn(ttp)
        worker, model = worker_of(system), system.start(BOOK, name)
        eventually(lambda before=before: drawn(ttp) > before, pause=0.001)
        hold(worker, ttp)
        assert drawn(ttp) < before + 3, "the fit was not stopped in time"
        change(name)
        worker.kill()
        try:
            outcomes[label] = system.ready(model).status
        except ServiceError as error:
            outcomes[label] = error.detail
            assert system.fit(BOOK, name, seed=1).status == "ready"
    assert outcomes.pop("nothing") == "ready"
    (refusal,) = set(outcomes.values())
    assert "would mix two states of the set" in refusal


def test_a_fit_that_is_withdrawn_before_its_first_sum_spends_nothing(site):
    system, book = site().serve("ttp", "insurer"), small_book(300_000)
    ttp, name = system.ttp, system.attributes(book, keep_probability=0.8, release_epsilon=4).name
    worker, model = worker_of(system), system.start(book, name)
    read_so_far = worker.memory_info().rss
    # Once it has the request in memory, deleting the stored one no longer stops it.
    eventually(
        lambda: events(system, "ttp", "fit started") and worker.memory_info().rss > read_so_far + 30e6, pause=0.001
    )
    hold(worker, ttp)
    assert drawn(ttp) == 0, "the fit was not stopped in time"
    assert system.http("insurer", "actuary").post(f"/v1/models/{model.id}/cancellation").is_success
    operator = system.http("ttp", "custodian")
    eventually(lambda: 'fairpremium_fits{status="failed"} 1' in operator.get("/metrics").text, pause=0.2)
    worker.resume()
    eventually(lambda: events(system, "ttp", "lease lost"))
    assert ledger(ttp) == ([], [], {})
    system.fit(small_book(), name)
    assert ledger(ttp)[0] == [units_of(1)]
