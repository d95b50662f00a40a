import time
from datetime import UTC, date, datetime, timedelta

import pytest

from fairpremium import ServiceError
from insurer_service.quotes import tariffs as earlier_calls
from tests.system import cli
from tests.tariff_users import POLICY, from_now, has, new_name, repricings


@pytest.fixture(scope="module")
def models(system, model):
    return repricings(system, model, 3)


def model_on(system, name, on):
    return system.actuary.quote_tariff(name, [POLICY], on=on).model


def test_each_date_gets_the_model_of_that_date(system, models):
    actuary, name, (first, second, third) = system.actuary, new_name(), models
    actuary.promote(name, first)
    between = datetime.now(UTC)
    actuary.promote(name, second)
    answer = actuary.promote(name, third, effective_from="2999-01-01T00:00:00+01:00")
    assert (answer["model"], answer["promotion"]["status"]) == (second, "scheduled")
    assert answer["pending"] == actuary.promotions(name, status="scheduled") == [answer["promotion"]]
    expected = {
        between: first,
        None: second,
        "2998-12-31T22:59:59.999Z": second,
        "2998-12-31T23:00:00Z": third,
        "2998-12-31T23:00:00": third,
        "2998-12-31T23:30:00+01:00": second,
        date(2998, 12, 31): second,
        date(2999, 1, 1): third,
    }
    assert {on: model_on(system, name, on) for on in expected} == expected
    assert [model_on(system, name, entry["effective_from"]) for entry in answer["history"]] == [first, second]
    with pytest.raises(ServiceError, match="has no model in force before"):
        model_on(system, name, "2001-01-01")


def test_a_scheduled_change_joins_the_history_at_its_time(system, models):
    actuary, name = system.actuary, new_name()
    actuary.promote(name, models[0])
    start = from_now(seconds=4)
    number = actuary.promote(name, models[1], effective_from=start, reason="New rates")["promotion"]["number"]
    time.sleep(max(start.timestamp() - time.time(), 0))
    read = actuary.tariff(name)
    assert (read["model"], read["pending"], model_on(system, name, None)) == (models[1], [], models[1])
    assert read["history"][1]["reason"] == "New rates"
    with pytest.raises(ServiceError, match="Roll the tariff back"):
        actuary.cancel_promotion(name, number)
    assert actuary.roll_back(name)["history"][:2] == read["history"]
    assert model_on(system, name, read["history"][1]["effective_from"]) == models[1]
    assert model_on(system, name, None) == models[0]


def test_a_rollback_keeps_a_scheduled_change_until_that_is_cancelled(system, models):
    actuary, name, later = system.actuary, new_name(), from_now(days=30)
    for each in models[:2]:
        actuary.promote(name, each)
    actuary.promote(name, models[2], effective_from=later)
    assert has(actuary.roll_back(name, reason="Too dear")["warnings"], "Promotion 3 is still scheduled")
    assert (model_on(system, name, None), model_on(system, name, later)) == (models[0], models[2])
    for _ in range(2):
        assert actuary.cancel_promotion(name, 3, "Withdrawn")["promotion"]["cancelled"]["reason"] == "Withdrawn"
    assert model_on(system, name, later) == models[0]


def test_one_moment_takes_one_change_and_a_repeat_adds_nothing(system, models):
    actuary, name, later = system.actuary, new_name(), from_now(days=1)
    for _ in range(2):
        answer = actuary.promote(name, models[0], effective_from=later)
    assert (answer["model"], len(actuary.promotions(name))) == ("", 1)
    assert name not in [each["name"] for each in system.http("insurer", "actuary").get("/v1/tariffs").json()]
    with pytest.raises(ServiceError, match="already scheduled"):
        actuary.promote(name, models[1], effective_from=later)
    with pytest.raises(ServiceError, match="no model in force before"):
        model_on(system, name, None)
    with pytest.raises(ServiceError, match="no earlier model"):
        actuary.roll_back(name)


def test_the_past_cannot_be_changed(system, models):
    actuary, name = system.actuary, new_name()
    first = actuary.promote(name, models[0])["history"][0]["effective_from"]
    with pytest.raises(ServiceError, match="in the past cannot change"):
        actuary.promote(name, models[1], effective_from=from_now(days=-1))
    slightly_late = datetime.fromisoformat(first) - timedelta(seconds=1)
    assert actuary.promote(name, models[1], effective_from=slightly_late)["model"] == models[1]
    assert model_on(system, name, first) == models[0]


@pytest.mark.parametrize(
    "moment", [2030, "soon", "31/12/2030", "2030-02-30", "2030-03-01+01:00", "0001-01-01T00:00+14:00", True, ["2030"]]
)
def test_a_bad_time_is_refused(system, models, moment):
    http, name = system.http("insurer", "actuary"), new_name()
    system.actuary.promote(name, models[0])
    answers = [
        http.put(f"/v1/tariffs/{name}", json={"model": models[1], "effective_from": moment}),
        http.post(f"/v1/tariffs/{name}/quotes", json={"policies": [POLICY], "on": moment}),
        http.post(f"/v1/models/{models[0]}/quotes", json={"policies": [POLICY], "on": "2030-01-01"}),
    ]
    assert [answer.status_code for answer in answers] == [422] * 3


def test_a_dry_run_changes_nothing(system, models):
    http, name = system.http("insurer", "actuary"), new_name()
    assert http.put(f"/v1/tariffs/{name}?dry_run=true", json={"model": models[0]}).json()["model"] == models[0]
    assert http.get(f"/v1/tariffs/{name}").status_code == 404
    for each in models[:2]:
        system.actuary.promote(name, each)
    system.actuary.promote(name, models[2], effective_from=from_now(days=1))
    before = system.actuary.tariff(name)
    for path in ("rollback", "promotions/3/cancellation"):
        assert http.post(f"/v1/tariffs/{name}/{path}?dry_run=true").json() != before
    assert system.actuary.promote(name, models[0], dry_run=True)["model"] == models[0]
    assert system.actuary.tariff(name) == before


def test_the_commands_schedule_list_quote_and_cancel(system, models):
    name, connection = new_name(), ("--connection", system.file)
    scheduled = cli("tariff", "promote", name, models[0], "--effective-from", "2999-01-01", *connection)
    assert scheduled.stdout == f"Promotion 1 of {name} is scheduled for 2999-01-01 00:00:00 UTC\n"
    assert models[0] in cli("tariff", "promotions", name, "--status", "scheduled", *connection).stdout
    assert (
        models[0] in cli("quote", "--tariff", name, "--on", "2999-06-01", "age=34", "region=north", *connection).stdout
    )
    assert "is cancelled" in cli("tariff", "cancel", name, 1, *connection).stdout


def test_the_functions_of_earlier_releases_still_switch_a_tariff(system, models):
    name = new_name()
    for each in models[:2]:
        earlier_calls.promote(system.insurer, name, each, "token")
    assert earlier_calls.roll_back(system.insurer, name, "token", None).model == models[0]


def test_a_misspelt_or_misplaced_parameter_is_refused_and_not_ignored(system, models):
    http, name = system.http("insurer", "actuary"), new_name()
    system.actuary.promote(name, models[0])
    for query in ("dryrun=true", "dry-run=true", "dryRun=true", "effective_from=2030-01-01"):
        assert http.put(f"/v1/tariffs/{name}?{query}", json={"model": models[1]}).status_code == 422
    assert system.actuary.tariff(name)["model"] == models[0]
    assert http.post(f"/v1/tariffs/{name}/quotes?on=2030-01-01", json={"policies": [POLICY]}).status_code == 422
    assert http.post(f"/v1/tariffs/{name}/quotes?trace=1", json={"policies": [POLICY]}).status_code == 200


def test_a_rollbacks_key_with_another_reason_is_refused(system, models):
    http, name = system.http("insurer", "actuary"), new_name()
    for each in models[:3]:
        system.actuary.promote(name, each)
    answers = [
        http.post(f"/v1/tariffs/{name}/rollback", json={"reason": reason}, headers={"Idempotency-Key": name})
        for reason in ("Too dear", "Too dear", "Too cheap")
    ]
    assert [answer.status_code for answer in answers] == [200, 200, 409]
    assert system.actuary.tariff(name)["model"] == models[1]
