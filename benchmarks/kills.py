"""Kills either service at random moments while jobs run. None may be lost or doubled."""

import random
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from pathlib import Path
from threading import Event
from typing import Any

from benchmarks.harness import as_parquet, show
from fairpremium import ServiceError
from tests.deployed import Site
from tests.deployment.test_crashes import kill
from tests.system import SPEC, small_book
from ttp_service import audit_log

KILLS = 200
# A job that meets several kills in a row is not one that crashes by itself.
_SETTINGS = {"lease_seconds": 1, "max_crashes": KILLS}


def _retried(call: Callable[[], Any]) -> Any:
    while True:
        try:
            return call()
        except ServiceError as error:
            if error.status is not None:
                raise
            time.sleep(0.1)


def _submit(site: Any, name: str, upload: bytes, done: Event) -> list[Any]:
    def job(key: str) -> Any:
        portfolio = _retried(lambda: site.actuary.upload(upload, idempotency_key=key))
        model = _retried(lambda: site.actuary.fit(portfolio.id, name, SPEC, idempotency_key=key))
        # On a busy machine, kills can come faster than a new worker finishes its first step.
        return _retried(lambda: site.actuary.wait(model.id, timeout=3600))

    models = []
    for number in count():
        models.append(job(f"job {number}"))
        if done.is_set():
            break
    return models


def main() -> None:
    book, chance, done = small_book(10_000), random.Random(0), Event()
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(Site(Path(scratch), ttp=_SETTINGS | {"fit_budget": 10_000}, insurer=_SETTINGS)) as site,
        ThreadPoolExecutor(1) as pool,
    ):
        name = site.serve("ttp", "insurer").attributes(book, keep_probability=0.8).name
        expected = site.prices(site.fit(book, name))
        running = pool.submit(_submit, site, name, as_parquet(book.drop("sex")), done)
        for _ in range(KILLS):
            time.sleep(chance.uniform(0, 1.5))
            party = chance.choice(["ttp", "insurer"])
            kill(site.processes[party])
            site.serve(party)
        done.set()
        models, http = running.result(), site.http("insurer", "actuary")
        with site.ttp.database.read() as connection:
            delivered = connection.exec_driver_sql("SELECT count(*) FROM fits WHERE status = 'ready'").scalar_one()
        audit_log.verify(site.ttp)
        found = {
            "Jobs asked for": len(models),
            "With the right prices": sum(site.prices(model).equals(expected) for model in models),
            "Models stored": len(http.get("/v1/models").json()) - 1,
            "Fits made": delivered - 1,
            "Fits charged": site.spent(name) - 1,
        }
    show(["Kills", *found], [[KILLS, *found.values()]])
