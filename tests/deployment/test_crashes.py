import json
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import sqlalchemy as sa

from benchmarks.harness import as_parquet
from fairpremium import ServiceError
from scripts.ports import free_port
from shared.storage.schema import jobs
from tests.system import SPEC, eventually, small_book
from ttp_service import audit_log

QUICK = {"lease_seconds": 1}


def events(system, name, event):
    lines = system.log(name).split("\n")[:-1]
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def kill(process):
    """The service and its worker at once, as a power cut would."""
    for each in [process, *psutil.Process(process.pid).children()]:
        each.kill()
    process.wait()


@pytest.mark.slow
def test_quotes_work_and_fits_wait_while_the_ttp_is_away(site, book):
    system = site().serve("ttp", "insurer")
    name, policies = system.attributes(book).name, book.head(3).to_dicts()
    model = system.fit(book, name)
    prices = system.actuary.quote(model.id, policies)
    assert (system.stop("ttp"), system.stop("insurer")) == (0, 0)
    assert [len(events(system, party, "stopped")) for party in ("ttp", "insurer")] == [1, 1]
    assert not any(psutil.pid_exists(worker["pid"]) for worker in events(system, "ttp", "worker started"))
    assert system.serve("insurer").actuary.quote(model.id, policies) == prices
    waiting, dropped = system.start(book, name), system.start(book, name)
    eventually(lambda: any(entry["waits"] > 2 for entry in events(system, "insurer", "waiting for the TTP")))
    assert "Waiting for the TTP" in system.actuary.model(waiting.id).progress
    assert system.http("insurer", "actuary").post(f"/v1/models/{dropped.id}/cancellation").json()["status"] == "failed"
    system.serve("ttp")
    assert system.prices(system.ready(waiting)).equals(system.prices(model))
    assert system.spent(name) == 2


@pytest.mark.slow
def test_twenty_kills_lose_and_double_nothing(site):
    """Each kill comes a random moment after some stage's own log line, so that every stage is hit."""
    system, book, chance = site(ttp=QUICK, insurer=QUICK).serve("ttp", "insurer"), small_book(60_000), random.Random(0)
    name, upload = system.attributes(book, keep_probability=0.8).name, as_parquet(book.drop("sex"))
    expected, models = system.prices(system.fit(book, name)), []
    stages = [None, "Transforming", "Sending", "fit started", "Fetching"]

    def retried(call):
        def attempt():
            try:
                return call()
            except ServiceError as error:
                assert error.status is None
                return None

        return eventually(attempt)

    with ThreadPoolExecutor(1) as pool:
        for number in range(20):
            party, stage, key = ("ttp", "insurer")[number % 2], stages[number % 5], f"job {number}"
            seen = (system.log("ttp") + system.log("insurer")).count(stage or "never")

            def job(key=key):
                portfolio = retried(lambda: system.actuary.upload(upload, idempotency_key=key))
                return retried(lambda: system.actuary.fit(portfolio.id, name, SPEC, idempotency_key=key))

            started = pool.submit(job)
            if stage:
                eventually(
                    lambda stage=stage, seen=seen: (system.log("ttp") + system.log("insurer")).count(stage) > seen
                )
            time.sleep(chance.uniform(0, 0.06))
            kill(system.processes[party])
            system.serve(party)
            models.append(system.ready(started.result()))
    assert all(system.prices(model).equals(expected) for model in models)
    actuary = system.http("insurer", "actuary")
    assert [len(actuary.get(f"/v1/{kind}").json()) for kind in ("models", "portfolios")] == [21, 21]
    actions = [entry["action"] for entry in system.http("ttp", "operator").get("/v1/audit").json()]
    assert (system.spent(name), actions.count("fit ready")) == (21, 21)
    assert any(entry["crashes"] for entry in events(system, "ttp", "fit started"))
    assert audit_log.verify(system.ttp)[0] == len(actions)


@pytest.mark.slow
def test_a_job_that_keeps_crashing_fails_and_a_stuck_fit_blocks_nothing(site, book):
    system = site(ttp=QUICK | {"max_crashes": 2}).serve("ttp", "insurer")
    model = system.fit(book)
    doomed = system.start(book, fit={"heads": "multi-task"})
    for attempt in (2, 3):
        eventually(lambda attempt=attempt: len(events(system, "ttp", "fit started")) == attempt)
        worker = events(system, "ttp", "worker started")[-1]["pid"]
        os.kill(worker, signal.SIGSTOP)
        assert system.http("ttp").get("/readyz").status_code == 200
        assert system.actuary.quote(model.id, book.head(1).to_dicts()).fair_prices[0] > 0
        os.kill(worker, signal.SIGKILL)
    with pytest.raises(ServiceError, match="crashed 2 times") as failure:
        system.ready(doomed)
    assert failure.value.status == 500
    assert system.fit(book).status == "ready"


@pytest.mark.slow
def test_two_replicas_of_each_service_share_the_jobs(site, new_postgres):
    system = site(ttp={"database_url": new_postgres()}, insurer={"database_url": new_postgres()})
    port, book = free_port(), small_book(40_000)
    system.spawn("ttp", "ttp 2", port=port)
    system.spawn("insurer", "insurer 2", port=0, ttp_url=f"https://127.0.0.1:{port}")
    system.serve("ttp", "insurer")
    name, portfolio = system.attributes(book, keep_probability=0.8).name, system.portfolio(book)
    started = []

    def both_took_jobs():
        started.extend(system.actuary.fit(portfolio, name, SPEC) for _ in range(8))
        system.ready(started[-1])
        return events(system, "ttp 2", "fit ready") and events(system, "insurer 2", "model step")

    eventually(both_took_jobs)
    prices = [system.prices(system.ready(model)) for model in started]
    assert all(each.equals(prices[0]) for each in prices)
    fitted = [entry["job"] for replica in ("ttp", "ttp 2") for entry in events(system, replica, "fit started")]
    assert len(fitted) == len(set(fitted)) == system.spent(name) == len(started)
    with system.insurer.database.read() as connection:
        assert connection.scalar(sa.select(sa.func.count()).select_from(jobs)) == 0
