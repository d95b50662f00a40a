"""What an operator relies on: probes, metrics, erasure, key retirement and outages."""

import time

import httpx
import numpy as np
import pytest
import sqlalchemy as sa

from benchmarks.harness import as_parquet
from scripts.ports import free_port
from shared.errors import InputError
from shared.security.keyring import Card, KeyPair
from shared.storage.database import Database
from shared.storage.idempotency import KEPT_SECONDS
from shared.storage.schema import blobs, idempotency
from tests.conftest import POSTGRES
from tests.deployment.test_crashes import kill
from tests.system import cli, eventually
from ttp_service import enrolment
from ttp_service.fits.cluster import check_own_authority
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


def stored(party, pattern):
    with party.database.read() as connection:
        return connection.scalars(sa.select(blobs.c.ciphertext).where(blobs.c.name.like(pattern))).all()


def traces(directory, ciphertexts):
    """How many pieces of them any file holds. A piece is short, since SQLite splits a value across pages."""
    files = [file.read_bytes() for file in directory.rglob("*") if file.is_file()]
    pieces = [text[start : start + 24] for text in ciphertexts for start in range(32, len(text) - 24, 1024)]
    return sum(any(piece in content for content in files) for piece in pieces)


def test_no_file_holds_erased_or_deleted_values(system, book):
    before = set(stored(system.ttp, "sets/%"))
    name = system.attributes(book).name
    for remove in (lambda: system.custodian.erase(name, book["id"][3]), lambda: system.custodian.delete(name)):
        values = set(stored(system.ttp, "sets/%")) - before
        assert traces(system.dir / "ttp", values) > 10
        remove()
        assert traces(system.dir / "ttp", values) == 0


def test_a_string_is_one_id(system, book):
    name = system.attributes(book.with_columns(id=np.arange(len(book)))).name
    assert system.custodian.erase(name, "1048") == 1
    assert system.custodian.erase(name, ["1", "0", "4", "8"]) == 4


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["cancellation", "deletion"])
def test_unfetched_prices_do_not_stay_at_the_ttp(site, book, ending):
    system = site(insurer={"lease_seconds": 1}).serve("ttp", "insurer")
    name = system.attributes(book).name
    model = system.start(book, name, fit={"heads": "multi-task", "networks": 1})
    eventually(lambda: "fit started" in system.log("ttp"))
    # Asked to stop, it would have the time to fetch them.
    kill(system.processes["insurer"])
    prices = eventually(lambda: stored(system.ttp, "fits/%/delivery/%"))
    if ending == "deletion":
        system.custodian.delete(name)
    else:
        system.stop("ttp")
        system.serve("insurer").http("insurer", "actuary").post(
            f"/v1/models/{model.id}/cancellation"
        ).raise_for_status()
        system.serve("ttp")
    eventually(lambda: not traces(system.dir / "ttp", prices), pause=0.3)


def test_a_cards_id_covers_every_key():
    first, second, third = (KeyPair().public for _ in range(3))
    cards = [Card(party="ttp", keys=keys) for keys in ([first, second], [third, second], [second])]
    assert len({card.id for card in [*cards, Card(party="insurer", keys=[second])]}) == 4


@pytest.mark.slow
def test_an_old_signing_key_is_void_once_the_new_one_is_used(site, book, tmp_path):
    system = site().serve("ttp", "insurer")
    name, own, card = system.attributes(book).name, ["--dir", system.dir / "insurer"], tmp_path / "card.json"
    cli("insurer", "keys", "rotate", *own)
    stolen = system.insurer.keys.path.read_bytes()
    card.write_text(cli("insurer", "card", *own).stdout)
    cli("ttp", "trust", "insurer", "--card", card, "--dir", system.dir / "ttp")
    cli("insurer", "keys", "activate", *own)
    system.fit(book, name)
    system.stop("insurer")
    system.insurer.keys.path.write_bytes(stolen)
    model = system.serve("insurer").start(book, name)
    eventually(lambda: "Waiting" in (system.actuary.model(model.id).progress or ""))
    assert system.spent(name) == 1


def test_the_cluster_needs_an_authority_of_its_own(system, tmp_path):
    with pytest.raises(InputError, match="cluster-ca"):
        check_own_authority(TtpSettings(dir=system.dir / "ttp", dask_ca_file=system.dir / "ttp/ca.pem"))
    cli("ttp", "cluster-ca", "--out", tmp_path / "cluster")
    check_own_authority(TtpSettings(dir=system.dir / "ttp", dask_ca_file=tmp_path / "cluster/ca.pem"))


@pytest.mark.slow
def test_new_keys_are_refused_on_a_database_in_use(site, new_postgres, tmp_path):
    url = new_postgres()
    system = site(ttp={"database_url": url})
    refused = cli("ttp", "init", "--dir", tmp_path / "new", status=2, environment={"FAIRPREMIUM_TTP_DATABASE_URL": url})
    assert "in use" in refused.stderr
    assert not Ttp(TtpSettings(dir=tmp_path / "new")).keys.path.exists()
    cli("ttp", "init", "--dir", system.dir / "ttp", environment={"FAIRPREMIUM_TTP_DATABASE_URL": url})


def test_metrics_show_each_caller_no_more_than_its_own(system, model):
    enrolment.enrol(system.ttp, "rival", system.insurer.card(), "https://localhost")
    rival = system.http("ttp", token=enrolment.issue_token(system.ttp, "custodian", "rival")).get("/metrics").text
    assert [line for line in rival.splitlines() if not line.startswith("#")] == []
    assert 'status="ready"' in system.http("ttp", "custodian").get("/metrics").text
    token = cli("insurer", "token", "issue", "metrics", "--dir", system.dir / "insurer").stdout.strip()
    scraper = system.http("insurer", token=token)
    assert "fairpremium_worker_process_resident_memory_bytes" in scraper.get("/metrics").text
    assert [scraper.get(path).status_code for path in ("/v1/models", f"/v1/models/{model.id}/prices")] == [403, 403]


@pytest.mark.slow
def test_the_health_port_serves_nothing_else(site):
    port = free_port()
    system = site(ttp={"health_port": port}).serve("ttp")
    token = {"Authorization": f"Bearer {system.connection['operator_token']}"}
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=token, trust_env=False) as plain:
        paths = ("/healthz", "/readyz", "/metrics", "/v1/audit", "/openapi.json")
        assert [plain.get(path).status_code for path in paths] == [200, 200, 404, 404, 404]
        assert plain.head("/healthz").status_code == system.http("ttp").head("/healthz").status_code == 200
    assert system.stop("ttp") == 0


def test_idempotency_keys_expire(system, book):
    first, again = (system.actuary.upload(as_parquet(book), idempotency_key="weekly").id for _ in range(2))
    with system.insurer.database.write() as connection:
        connection.execute(idempotency.update().values(created_at=time.time() - KEPT_SECONDS - 1))
    assert first == again != system.actuary.upload(as_parquet(book), idempotency_key="weekly").id


def test_an_upload_needs_no_file_name(system, book):
    content = as_parquet(book)
    answer = system.http("insurer", "actuary").post("/v1/portfolios", files={"file": (None, content)})
    assert answer.json()["rows"] == len(book)


@pytest.mark.parametrize("party", ["ttp", "insurer"])
def test_the_api_page_loads_from_the_service_alone(system, party):
    http = system.http(party)
    assert "//" not in http.get("/docs").text
    assert "SwaggerUIBundle" in http.get("/docs/swagger-ui-bundle.js").text


@pytest.mark.slow
def test_bad_tokens_do_not_hold_up_a_valid_quote(system, model, book):
    url, body = f"/v1/models/{model.id}/quotes", {"policies": book.head(1).to_dicts()}
    http, seen = system.http("insurer", "quote"), set()
    for number in range(300):
        seen.add(
            (
                http.post(url, json=body, headers={"Authorization": f"Bearer bad{number}"}).is_success,
                http.post(url, json=body).status_code,
            )
        )
    assert seen == {(False, 200)}


@pytest.mark.slow
def test_quotes_outlast_a_database_outage_for_the_stated_time(site, new_postgres, book):
    url = new_postgres()
    system = site(insurer={"database_url": url, "outage_seconds": 34}).serve("ttp", "insurer")
    system.actuary.promote("motor", system.fit(book).id)
    http, name = system.http("insurer", "quote"), sa.make_url(url).database

    def quote():
        return http.post("/v1/tariffs/motor/quotes", json={"policies": book.head(1).to_dicts()})

    expected, began = quote().json(), time.monotonic()
    with Database(POSTGRES).engine.execution_options(isolation_level="AUTOCOMMIT").connect() as server:
        server.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        server.exec_driver_sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'")
        while time.monotonic() < began + 30:
            assert quote().json() == expected
            time.sleep(0.1)
        eventually(lambda: quote().status_code == 503, pause=0.2)
        server.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    eventually(lambda: quote().json() == expected, pause=0.2)
