"""The release ledger stays exact when the TTP is killed, and when its replicas race."""

import random
import time

import psutil
import pytest
import sqlalchemy as sa

from fairpremium import ServiceError
from scripts.ports import free_port
from shared.storage.schema import blobs
from tests.deployment.test_crashes import QUICK, events, kill
from tests.system import SPEC, eventually, small_book
from ttp_service import audit_log
from ttp_service.release.accounting import units_of
from ttp_service.schema import releases

pytestmark = pytest.mark.slow
KILLS = 50


def ledger(ttp):
    """The spending, the audit log's record of it, and each stored draw's ciphertext, which any rewrite would change."""
    with ttp.database.read() as connection:
        spent = [row.units for row in connection.execute(releases.select())]
        logged = [entry["units"] for entry in audit_log.entries(connection) if entry["action"] == "release spent"]
        draws = connection.execute(blobs.select().where(blobs.c.name.contains("/releases/")))
        return spent, logged, {row.name: row.ciphertext for row in draws}


def drawn(ttp):
    with ttp.database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).where(blobs.c.name.contains("/releases/")))


def test_fifty_kills_spend_once_and_draw_once(site):
    system = site(ttp=QUICK | {"max_crashes": 100}).serve("ttp", "insurer")
    book, chance, ttp = small_book(10_000), random.Random(0), system.ttp
    name, portfolio = system.attributes(book, keep_probability=0.8, release_epsilon=30).name, system.portfolio(book)
    models, seen, moments = [], {}, set()
    for number in range(KILLS):
        if (before := drawn(ttp)) == 3 * len(models):
            for model in models[-1:]:
                system.ready(model)
            models.append(system.actuary.fit(portfolio, name, SPEC | {"seed": len(models)}))
        # Starting takes longer than fitting, so most kills wait for a draw and come a random moment after it.
        if chance.random() < 0.8:
            eventually(lambda before=before: drawn(ttp) > before, pause=0.002)
            time.sleep(0.2 * chance.random() ** 4)
        else:
            time.sleep(chance.random())
        # The service restarts a dead worker by itself, and more quickly than it can be started again.
        if whole_service := number % 5 == 0:
            kill(system.processes["ttp"])
        else:
            eventually(psutil.Process(system.processes["ttp"].pid).children)[0].kill()
        spent, logged, draws = ledger(ttp)
        assert spent == logged == [units_of(1)] * -(-len(draws) // 3)
        assert seen.items() <= draws.items()
        seen = draws
        moments.add(len(draws) % 3)
        if whole_service:
            system.spawn("ttp")
    prices = [system.prices(system.ready(model)) for model in models]
    spent, logged, draws = ledger(ttp)
    assert (spent, logged, len(draws)) == ([units_of(1)] * len(models), spent, 3 * len(models))
    assert seen.items() <= draws.items()
    assert moments - {0}, "no kill fell between two draws of a fit"
    # The answers came from the stored draws, so an undisturbed repeat gives them again.
    for seed in (0, len(models) - 1):
        assert system.prices(system.ready(system.actuary.fit(portfolio, name, SPEC | {"seed": seed}))).equals(
            prices[seed]
        )
    assert ledger(ttp) == (spent, logged, draws)


def test_two_replicas_race_for_the_last_of_a_budget(site, new_postgres):
    system, port, book = site(ttp={"database_url": new_postgres()}), free_port(), small_book(20_000)
    system.spawn("ttp", "ttp 2", port=port)
    system.serve("ttp", "insurer")
    portfolio = system.portfolio(book)
    system.fit(book, system.attributes(book, release_epsilon=1).name)

    def outcome(model):
        try:
            return system.prices(system.ready(model))
        except ServiceError as error:
            assert "does not cover this fit" in error.detail

    def race(seeds):
        """Both workers are held until every fit waits for them."""
        name, before = system.attributes(book, release_epsilon=1).name, ledger(system.ttp)
        workers = [psutil.Process(events(system, replica, "worker started")[-1]["pid"]) for replica in ("ttp", "ttp 2")]
        for worker in workers:
            worker.suspend()
        models = [system.actuary.fit(portfolio, name, SPEC | {"seed": seed}) for seed in seeds]
        eventually(lambda: all("fitting the heads" in (system.actuary.model(m.id).progress or "") for m in models))
        for worker in workers:
            worker.resume()
        found = [prices for prices in map(outcome, models) if prices is not None]
        spent, logged, draws = ledger(system.ttp)
        assert (spent, logged, len(draws)) == ([*before[0], units_of(1)], spent, len(before[2]) + 3)
        return found

    for _ in range(3):
        assert len(race([1, 2, 3, 4])) == 1
        same = race([5, 5, 5])
        assert [prices.equals(same[0]) for prices in same] == [True] * 3
    assert min(len(events(system, replica, "fit started")) for replica in ("ttp", "ttp 2")) >= 4
