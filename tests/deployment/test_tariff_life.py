"""A tariff through the real services on PostgreSQL, with two replicas of the insurer service."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime

import httpx
import pytest

from fairpremium import ServiceError
from scripts.docs.examples import run_examples
from scripts.ports import free_port
from shared.serving.remembered import CACHE_SECONDS
from tests.deployed import is_ready
from tests.system import ROOT, eventually
from tests.tariff_users import POLICY, from_now, person_at, repricings

pytestmark = pytest.mark.slow


def test_the_guide_takes_a_tariff_through_its_life(new_postgres, tmp_path, monkeypatch):
    for party in ("INSURER", "TTP"):
        monkeypatch.setenv(f"FAIRPREMIUM_{party}_DATABASE_URL", new_postgres())
    run = run_examples((ROOT / "docs/tariffs.md").read_text(), tmp_path)
    assert [line for output in run.outputs for line in output.lines_not_printed()] == []
    steps = [
        "The total premium changes by",
        "Promotion 2 of health waits for approval",
        "a second person must decide it",
        "Promotion 2 of health is scheduled for",
        "Before the date: the old model",
        "On the date: the new model",
        "Now: the new model",
        "Alarm: Where smoker is 'yes', claims are",
        "After the rollback: the old model",
        "On the date: the new model",
        "promote: asked by ana@example.com, approved by ben@example.com",
        "rollback: asked by ana@example.com",
    ]
    rest = run.printed
    for step in steps:
        assert step in rest, step
        rest = rest.partition(step)[2]
    assert not list(tmp_path.glob("services/*/*.db"))


@pytest.fixture
def replicas(site, new_postgres, book):
    system = site(insurer={"database_url": new_postgres(), "require_approval": True}).serve("ttp", "insurer")
    port = free_port()
    system.spawn("insurer", "replica", port=port)
    system.urls = [system.connection["insurer_url"], f"https://127.0.0.1:{port}"]
    with system.http("insurer") as http:
        eventually(lambda: is_ready(http, system.urls[1]))
    system.models = repricings(system, system.fit(book), 4)
    return system


def test_two_replicas_switch_at_the_scheduled_time(replicas):
    (old, new, *_), (ana, ben) = replicas.models, map(person_at, [replicas] * 2, ["ana", "ben"], replicas.urls)
    ana.promote("motor", old)
    ben.approve("motor", 1, "Fine")
    start = from_now(seconds=10)
    ana.promote("motor", new, effective_from=start)
    assert ben.approve("motor", 2, "Fine")["promotion"]["status"] == "scheduled"

    def watch(client):
        seen = []
        while not seen or seen[-1][0] < start.timestamp() + 1:
            asked = time.time()
            seen.append((asked, client.quote_tariff("motor", [POLICY]).model, time.time()))
        return seen

    with ThreadPoolExecutor(2) as pool:
        for seen in pool.map(watch, (ana, ben)):
            assert {model for _, model, answered in seen if answered < start.timestamp()} == {old}
            assert {model for asked, model, _ in seen if asked >= start.timestamp()} == {new}
    assert ana.tariff("motor") == ben.tariff("motor")


def test_racing_changes_leave_one_consistent_history(replicas):
    people = [person_at(replicas, f"person {number}", replicas.urls[number % 2]) for number in range(6)]
    people[0].promote("motor", replicas.models[0])

    def try_to_approve(client):
        with suppress(ServiceError):
            return client.approve("motor", 1, "First")

    def work(number):
        client, chance, answers = people[number], random.Random(number), []
        for _ in range(40):
            pending = client.tariff("motor")["pending"]
            action = chance.choice(["promote", "schedule", "approve", "approve", "approve", "reject", "cancel", "back"])
            try:
                if action == "back":
                    answers.append(("rollback", client.roll_back("motor")))
                elif action in ("promote", "schedule") or not pending:
                    start = from_now(seconds=chance.random()) if action == "schedule" else None
                    answers.append(
                        ("ask", client.promote("motor", chance.choice(replicas.models), effective_from=start))
                    )
                else:
                    decide = {"approve": client.approve, "reject": client.reject, "cancel": client.cancel_promotion}
                    answers.append((action, decide[action]("motor", chance.choice(pending)["number"], "Racing")))
            except ServiceError as error:
                assert error.status in (httpx.codes.FORBIDDEN, httpx.codes.CONFLICT), error.detail
        return answers

    with ThreadPoolExecutor(6) as pool:
        assert sum(answer is not None for answer in pool.map(try_to_approve, people)) == 1
        answers = [answer for own in pool.map(work, range(6)) for answer in own]
    time.sleep(1 + CACHE_SECONDS)
    history, promotions = people[0].tariff("motor")["history"], people[1].promotions("motor")

    assert people[1].tariff("motor")["history"] == history
    assert [entry["version"] for entry in history] == list(range(1, len(history) + 1))
    assert all(answer["history"] == history[: len(answer["history"])] for _, answer in answers)
    starts = [datetime.fromisoformat(entry["effective_from"]) for entry in history]
    assert starts == sorted(set(starts))
    rollbacks = sum(action == "rollback" for action, _ in answers)
    assert sum(entry["action"] == "rollback" for entry in history) == rollbacks > 0
    applied = sorted(entry["promotion"] for entry in history if entry["action"] == "promote")
    assert applied == [each["number"] for each in promotions if each["status"] == "applied"]
    decided = [answer["promotion"]["number"] for action, answer in answers if action in ("approve", "reject")]
    assert len(set(decided)) == len(decided) > 5

    standing = []
    for entry in history:
        if entry["action"] == "rollback":
            standing.pop()
        else:
            assert entry["approved"]["person"] != entry["person"]
            standing += [entry["model"]] * (standing[-1:] != [entry["model"]])
        assert entry["model"] == standing[-1]
        assert {each.quote_tariff("motor", [POLICY], on=entry["effective_from"]).model for each in people[:2]} == {
            entry["model"]
        }
