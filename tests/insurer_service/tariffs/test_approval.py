import time

import pytest

from fairpremium import ServiceError
from tests.deployed import Site
from tests.system import cli
from tests.tariff_users import POLICY, from_now, has, new_name, person_at, repricings


@pytest.fixture(scope="module")
def governed(tmp_path_factory, book):
    site = Site(tmp_path_factory.mktemp("governed") / "site", insurer={"require_approval": True})
    try:
        site.serve("ttp", "insurer")
        site.models = repricings(site, site.fit(book), 2)
        site.ana, site.ben = person_at(site, "Ana Ruiz"), person_at(site, "Ben")
        yield site
    finally:
        site.close()


def refused(status, words, call, *arguments):
    with pytest.raises(ServiceError, match=words) as caught:
        call(*arguments)
    assert caught.value.status == status


def test_a_promotion_waits_for_a_second_person_and_the_history_says_who_when_and_why(governed):
    ana, ben, name, (first, second) = governed.ana, governed.ben, new_name(), governed.models
    assert ana.promote(name, first, reason="Launch")["promotion"]["status"] == "waiting"
    refused(404, "no approved model", ana.quote_tariff, name, [POLICY])
    for same_person in (ana, person_at(governed, " ana  RUIZ")):
        refused(403, "a second person must decide", same_person.approve, name, 1, "Fine")
        refused(403, "a second person must decide", same_person.reject, name, 1, "No")
    refused(422, "give a reason", ben.approve, name, 1, " ")
    assert ben.approve(name, 1, "Checked", dry_run=True)["model"] == first
    assert ana.tariff(name)["model"] == ""

    (entry,) = ben.approve(name, 1, "Checked")["history"]
    assert (entry["person"], entry["reason"]) == ("Ana Ruiz", "Launch")
    assert (entry["approved"]["person"], entry["approved"]["reason"]) == ("Ben", "Checked")
    assert entry["approved"]["at"] == entry["effective_from"]
    refused(409, "is applied", ben.approve, name, 1, "Again")
    refused(404, "no promotion 9", ben.approve, name, 9, "Which")

    ben.promote(name, second)
    assert ana.quote_tariff(name, [POLICY]).model == first
    ana.approve(name, 2, "Fine")
    rolled_back = ana.roll_back(name, reason="Complaints")
    assert (rolled_back["model"], rolled_back["history"][-1]["person"]) == (first, "Ana Ruiz")
    assert b"Launch" in ana.report(first)


def test_a_rejected_or_cancelled_promotion_never_takes_effect(governed):
    ana, ben, name = governed.ana, governed.ben, new_name()
    for each in governed.models:
        ana.promote(name, each)
    assert ben.reject(name, 1, "Too dear")["promotion"]["rejected"]["reason"] == "Too dear"
    ana.cancel_promotion(name, 2)
    refused(409, "is rejected", ben.approve, name, 1, "After all")
    refused(409, "is cancelled", ben.approve, name, 2, "After all")
    assert [each["status"] for each in ana.promotions(name)] == ["rejected", "cancelled"]
    assert ana.tariff(name)["history"] == []


def test_a_date_counts_only_once_approved_and_a_late_approval_is_not_backdated(governed):
    ana, ben, name, (first, second) = governed.ana, governed.ben, new_name(), governed.models
    soon, later = from_now(seconds=3), from_now(days=30)
    ana.promote(name, first, effective_from=soon)
    ana.promote(name, second, effective_from=later)
    time.sleep(max(soon.timestamp() - time.time(), 0) + 0.01)
    assert ben.approve(name, 1, "Late")["model"] == first
    with pytest.raises(ServiceError, match="no model in force before"):
        ana.quote_tariff(name, [POLICY], on=soon)
    assert ana.quote_tariff(name, [POLICY], on=later).model == first
    assert ben.approve(name, 2, "In time")["promotion"]["status"] == "scheduled"
    assert ana.quote_tariff(name, [POLICY], on=later).model == second


def test_a_token_that_names_nobody_is_never_a_second_person(governed):
    nobody, name, directory = person_at(governed, None), new_name(), governed.dir / "insurer"
    governed.ana.promote(name, governed.models[0])
    refused(403, "names no person", nobody.approve, name, 1, "Fine")
    answer = nobody.promote(name, governed.models[1])
    assert has(answer["warnings"], "token name")
    refused(409, "names no person", governed.ben.approve, name, 2, "Fine")

    token = answer["promotion"]["asked"]["token"]
    cli("insurer", "token", "name", token, "Ben", "--dir", directory)
    assert "belongs to 'Ben'" in cli("insurer", "token", "name", token, "Cleo", "--dir", directory, status=2).stderr
    refused(403, "a second person must decide", governed.ben.approve, name, 2, "Fine")
    assert governed.ana.approve(name, 2, "Fine")["history"][0]["person"] == "Ben"
