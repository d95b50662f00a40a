"""Invitations and answers, through the real ports."""

import json
import random
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa

from fairpremium import ServiceError
from fairpremium.launching.launcher import launch
from scripts.ports import free_port
from shared.security.pseudonyms import pseudonymise
from shared.storage.blobs import under
from shared.storage.schema import blobs
from tests.invited_people import NOTICE, QUESTION, browser_like, entry_of, links_for, stored_levels, stored_set
from tests.system import System, cli, csv, eventually, small_book, warned
from ttp_service import audit_log
from ttp_service.custody import catalogue, retention, store

MALE, FEMALE, DECLINE = {"report": "male"}, {"report": "female"}, {"decline": True}
SECOND = 1 / retention.DAY


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture(scope="module")
def person(system):
    with browser_like(system) as http:
        yield http


def people(**sexes):
    return pl.DataFrame({"id": list(sexes), "sex": list(sexes.values())})


def counts(system, name):
    found = entry_of(system, name)
    return found["records"], *(found["self_reports"][key] for key in ("invited", "answered", "declined", "withdrew"))


def ciphertexts(system, name):
    """Of the set's uploaded values and of its answers."""
    with system.ttp.database.read() as connection:
        own = f"sets/{catalogue.get_row(connection, 'insurer', name)['id']}"
        query = sa.select(blobs.c.ciphertext).where((blobs.c.name == own) | under(f"{own}/answers"))
        return [found[:40] for found in connection.scalars(query)]


def on_disk(system, pieces):
    content = b"".join(file.read_bytes() for file in (system.dir / "ttp").glob("ttp.db*"))
    return [piece in content for piece in pieces]


def test_people_answer_decline_and_withdraw(system, person, name):
    issued = system.custodian.invite(name, list("abcd"), QUESTION, NOTICE)
    links = [each["link"] for each in issued["invitations"]]
    for link, body in zip(links, (MALE, FEMALE, DECLINE), strict=False):
        assert person.post(link, json=body).json() == {"status": "received"}
    assert (counts(system, name), stored_levels(system, name)) == ((2, 4, 2, 1, 0), ["female", "male"])
    assert [person.delete(links[0]).status_code for _ in range(2)] == [204, 204]
    assert (counts(system, name), stored_levels(system, name)) == ((1, 4, 1, 1, 1), ["female"])
    assert entry_of(system, name)["self_reports"]["consents"] == {issued["notice_version"]: 2}
    with system.ttp.database.read() as connection:
        entries = [each for each in audit_log.entries(connection) if each.get("set") == name][1:]
    assert [each["action"] for each in entries] == [*["answer stored"] * 2, "invitation declined", "answer withdrawn"]
    assert {key for each in entries for key in each} == {"number", "time", "actor", "action", "insurer", "set", "link"}
    assert {each["actor"] for each in entries} == {"a person"}


def test_a_links_holder_cannot_tell_one_response_from_another(system, person, name):
    system.attributes(people(uploaded="male", other="female"), name, keep_probability=0.8)
    links = links_for(system, name, ["a", "b", "c", "d", "uploaded"])
    for link, body in zip(links, (MALE, FEMALE, DECLINE, MALE), strict=False):
        person.post(link, json=body)
    person.delete(links[3])
    assert len({person.get(link).text for link in links}) == 1
    assert {person.post(link, json=MALE).text for link in links} == {'{"status":"already responded"}'}
    assert {person.delete(link).status_code for link in links} == {204}


def test_opening_a_link_changes_nothing_and_leaves_no_trace_of_it(system, person, name):
    (link,) = links_for(system, name, ["P-1234567"])
    page = person.get(link)
    assert person.head(link).is_success and (stored_set(system, name).state, counts(system, name)) == (
        0,
        (0, 1, 0, 0, 0),
    )
    assert "set-cookie" not in page.headers and page.headers["referrer-policy"] == "no-referrer"
    assert page.headers["content-security-policy"].startswith("default-src 'none'; script-src 'sha256-")
    person.post(link, json=MALE)
    token = link.rpartition("/")[2]
    assert "1234567" not in link + page.text and on_disk(system, [token.encode(), b"P-1234567"]) == [False, False]
    assert token not in (system.dir / "ttp.log").read_text()


def test_one_draw_a_person(system, person, name):
    (link,) = links_for(system, name, ["a"])
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda body: person.post(link, json=body).json()["status"], [MALE, FEMALE] * 4))
    first = stored_levels(system, name)
    assert replies.count("received") == len(first) == 1
    (again,) = links_for(system, name, ["a"])
    for body in (MALE, FEMALE):
        person.post(again, json=body)
    assert warned_of(system.attributes(people(a="male"), name, keep_probability=0.8), "responded to an invitation")
    assert stored_levels(system, name) == first
    person.delete(link)
    person.post(again, json=MALE)
    system.attributes(people(a="male"), name, keep_probability=0.8)
    assert stored_levels(system, name) == []


def warned_of(stored, words):
    return any(words in warning for warning in stored.warnings)


def test_only_the_first_browser_may_draw(system, person, name):
    def reserve(link, ticket):
        return person.put(f"{link}/draw", headers={"X-Ticket": ticket}).status_code

    (link,), first, second = links_for(system, name, ["a"]), str(uuid.uuid4()), str(uuid.uuid4())
    assert [reserve(link, first), reserve(link, second), reserve(link, first)] == [200, 409, 200]
    assert reserve(*links_for(system, name, ["a"]), second) == 409


def test_a_set_holds_uploaded_and_reported_values(system, person, name):
    links = links_for(system, name, list("abc"), {"keep_probability": 1})
    person.post(links[0], json=FEMALE)
    person.post(links[1], json=DECLINE)
    assert system.attributes(people(a="male", b="male", c="male", d="male"), name).records == 3
    person.post(links[2], json=FEMALE)
    assert stored_levels(system, name) == ["female", "male", "male"]
    person.delete(links[2])
    assert system.custodian.erase(name, ["a", "b"]) == 1
    assert (stored_levels(system, name), entry_of(system, name)["records"]) == (["male"], 1)
    system.custodian.delete(name)
    assert person.get(links[0]).status_code == 404


def test_bad_requests_change_nothing(system, person, name):
    (link,), (other,) = links_for(system, name, ["a"]), links_for(system, f"{name}2", ["a"], {"levels": ["x", "y"]})
    altered = link[:-1] + ("A" if link[-1] != "A" else "B")
    assert {person.request(method, altered, json=MALE).status_code for method in ("GET", "POST", "DELETE")} == {404}
    assert person.post(other, json=MALE).status_code == 422
    bodies = [{"report": "x"}, MALE | DECLINE, {}, {"decline": False}, MALE | {"truth": "female"}, [1]]
    assert {person.post(link, json=body).status_code for body in bodies} == {422}
    assert person.post(link, content=b" " * 5000 + json.dumps(MALE).encode()).status_code == 413
    assert counts(system, name) == (0, 1, 0, 0, 0)
    assert 429 in {person.put(link).status_code for _ in range(150)}


def test_the_public_port_has_no_route_of_the_api(system, person, name):
    base = links_for(system, name, ["a"])[0].rsplit("/", 2)[0]
    with system.http("ttp") as api:
        paths = api.get("/openapi.json").json()["paths"] | {"/docs": ["get"], "/openapi.json": ["get"]}
    token = {"Authorization": f"Bearer {system.connection['custodian_token']}"}
    routes = [
        (method, path.format(name=name, id="x", number=0, insurer="insurer"))
        for path in paths
        for method in paths[path]
    ]
    assert len(routes) > 20
    assert {person.request(method, base + path, headers=token).status_code for method, path in routes} == {404}


def test_an_expired_or_replaced_link_can_only_withdraw(system, person, name):
    answered, late = links_for(system, name, ["a", "b"], valid_days=1.5 * SECOND)
    person.post(answered, json=MALE)
    eventually(lambda: 'data-stage="expired"' in person.get(late).text, pause=0.2)
    assert person.post(late, json=MALE).status_code == 410
    assert person.delete(answered).is_success and stored_levels(system, name) == []
    replaced, latest = (links_for(system, name, ["b"])[0] for _ in range(2))
    assert [person.post(link, json=MALE).status_code for link in (replaced, latest)] == [410, 200]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"levels": None}, "must list the choices"),
        ({"levels": ["male", "MALE"]}, "a choice twice"),
        ({"levels": ["male", "other"]}, "has the levels"),
        ({"keep_probability": 0.9}, "another keep probability"),
        ({"keep_probability": "unknown", "privatized": True}, "takes a keep_probability"),
        ({"levels": ["male", "Prefer not to say"]}, "always offers"),
    ],
)
def test_a_question_must_fit_its_set(system, name, changes, words):
    links_for(system, name, ["a"])
    with pytest.raises(ServiceError, match=words):
        links_for(system, name, ["b"], changes)
    assert counts(system, name)[1] == 1


def test_a_withdrawn_value_is_gone_from_the_files(system, person, name):
    (link,) = links_for(system, name, ["a"])
    before = ciphertexts(system, name)
    person.post(link, json=MALE)
    answers = [each for each in ciphertexts(system, name) if each not in before]
    assert on_disk(system, answers) == [True]
    person.delete(link)
    assert on_disk(system, answers) == [False]


def test_values_are_erased_at_the_end_of_the_retention_period(system, person, name, monkeypatch):
    system.attributes(people(old="male", older="female"), name, keep_probability=0.8)
    old, young = links_for(system, name, ["a", "b"], retention_days=10)
    person.post(old, json=MALE)
    pieces, between = ciphertexts(system, name), time.time()
    assert on_disk(system, pieces) == [True, True] and "erased after 10 days" in person.get(young).text
    person.post(young, json=FEMALE)
    system.attributes(people(new="male"), name, keep_probability=0.8)
    retention.sweep(system.ttp)
    assert entry_of(system, name)["records"] == 5
    with monkeypatch.context() as patched:
        patched.setattr(retention.time, "time", lambda: between + 10 * retention.DAY)
        retention.sweep(system.ttp)
    assert entry_of(system, name)["records"] == stored_set(system, name).records == 2
    assert on_disk(system, pieces) == [False, False]
    with pytest.raises(ServiceError, match="can only shrink"):
        system.custodian.retain(name, 20)
    assert system.custodian.retain(name, SECOND / 1000)["records"] == 0


def test_every_response_gives_the_set_a_new_state(system, person, name):
    """So a fit that was interrupted fails alike, whether the person answered or declined."""
    states = []
    for link, body in zip(links_for(system, name, ["a", "b"]), (MALE, DECLINE), strict=True):
        for method in ("POST", "DELETE"):
            person.request(method, link, json=body)
            states.append(stored_set(system, name).state)
    assert (np.diff([0, *states]) > 0).all()


def answer_all(system, links, reports):
    def answer(share):
        with browser_like(system) as http:
            for link, report in share:
                eventually(lambda link=link, report=report: http.post(link, json={"report": report}).is_success)

    pairs = list(zip(links, reports, strict=True))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(answer, [pairs[start::4] for start in range(4)]))


@pytest.mark.parametrize("rows", [600, pytest.param(20_000, marks=pytest.mark.slow)])
def test_answers_give_the_prices_of_an_upload(system, name, rows):
    book = small_book(rows).with_columns(today=pl.col("age") / 50)
    answer_all(system, links_for(system, name, book["id"].to_list()), book["sex"])
    uploaded = system.attributes(book, keep_probability=0.8, privatized=True).name
    models = [system.fit(book, each, current_premium="today") for each in (name, uploaded)]
    np.testing.assert_allclose(*(system.prices(model)["fair_price"] for model in models), rtol=1e-12)
    assert [bool(warned(model, "describe those who answered")) for model in models] == [True, False]
    assert b"A custodian uploaded the attribute" not in system.actuary.report(models[0].id)
    ttp = system.ttp
    with ttp.database.read() as connection:
        assert store.load_in_stripes(ttp, connection, catalogue.get_row(connection, "insurer", name)["id"]).rows == rows


@pytest.mark.slow
def test_a_private_fit_runs_while_answers_arrive(system, name):
    book = small_book(3000)
    links = links_for(system, name, book["id"].to_list(), {"release_epsilon": 4})
    system.attributes(book.head(1500), name, keep_probability=0.8)
    with ThreadPoolExecutor(1) as pool:
        arriving = pool.submit(answer_all, system, links[1500:], book["sex"][1500:])
        model = system.fit(book, name)
        arriving.result()
    assert model.summary["release_epsilon"] == 1 and entry_of(system, name)["records"] == 3000


@pytest.mark.slow
def test_no_confirmed_answer_is_lost_when_the_ttp_is_killed(site, new_database):
    system = site(ttp={"self_report_port": free_port(), **new_database()}).serve("ttp")
    ids = [str(number) for number in range(4000)]
    links, confirmed, received, stop = links_for(system, "asked", ids), {}, [], threading.Event()

    def answer(numbers):
        with browser_like(system) as http:
            for number in numbers:
                while number not in confirmed and not stop.is_set():
                    with suppress(httpx.TransportError):
                        reply = http.post(links[number], json=(FEMALE, MALE)[number % 2])
                        if reply.is_success:
                            confirmed[number] = number % 2
                            received.extend([number] * (reply.json()["status"] == "received"))
                            continue
                    time.sleep(0.05)

    with ThreadPoolExecutor(4) as pool:
        bursts = [pool.submit(answer, range(start, len(ids), 4)) for start in range(4)]
        try:
            for _ in range(4):
                before = len(confirmed)
                eventually(lambda before=before: len(confirmed) > before)
                time.sleep(random.uniform(0.05, 0.5))
                system.processes["ttp"].kill()
                system.processes["ttp"].wait()
                system.serve("ttp")
        finally:
            stop.set()
        for burst in bursts:
            burst.result()
    content = stored_set(system, "asked")
    pseudonyms = pseudonymise(pl.Series([ids[number] for number in confirmed]), system.insurer.invitation().linkage_key)
    assert content.reports_of(pseudonyms).tolist() == list(confirmed.values())
    with system.ttp.database.read() as connection:
        logged = sum(each["action"] == "answer stored" for each in audit_log.entries(connection))
    assert (
        len(np.unique(content.pseudonyms, axis=0)) == content.records == entry_of(system, "asked")["records"] == logged
    )
    assert len(set(received)) == len(received) > 20


@pytest.mark.slow
def test_the_port_is_open_only_when_asked_and_links_outlast_a_restart(tmp_path):
    with launch(tmp_path) as services, pytest.raises(ServiceError, match="--self-report-port"):
        links_for(System(services.connection_file), "asked", ["a"])
    with launch(tmp_path, self_report_port=0) as services:
        (link,) = links_for(System(services.connection_file), "asked", ["a"])
    with launch(tmp_path, self_report_port=0) as services:
        assert browser_like(System(services.connection_file)).post(link, json=MALE).is_success


def test_the_command_line_writes_a_file_for_a_mail_merge(system, person, name, tmp_path):
    (tmp_path / "ids.csv").write_text("id,email\n007,a@example.org\n8,b@example.org\n8,b@example.org\n")
    (tmp_path / "spec.toml").write_text('id = "id"\nsensitive = { column = "sex", levels = ["f", "m"], epsilon = 1 }')
    (tmp_path / "texts.toml").write_text('language = "de"\nsend = "Senden"\nlabels = { f = "weiblich" }')
    (tmp_path / "notice.txt").write_text(NOTICE)
    files = {"--spec": "spec.toml", "--notice": "notice.txt", "--texts": "texts.toml", "--out": "links.csv"}
    command = ["attributes", "invite", name, tmp_path / "ids.csv", "--connection", system.file]
    command += [word for option, file in files.items() for word in (option, tmp_path / file)]
    assert "Wrote 2 links" in cli(*command).stdout
    written = (tmp_path / "links.csv").read_bytes()
    page = person.get(csv(written)["link"][0]).text
    assert written.startswith(b"id,link\n007,https://") and all(
        each in page for each in ('lang="de"', "Senden", "weiblich")
    )
    assert "exists" in cli(*command, status=2).stderr
