"""The trust boundary, over real sockets."""

import hashlib
import re
import socket
import sqlite3
import ssl
import uuid
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pytest

from benchmarks.harness import Prepared, as_parquet
from fairpremium import CustodianClient, ServiceError
from insurer_service.models import store
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from shared.errors import InputError
from shared.messages import Manifest
from shared.security.certificates import client_context
from shared.security.envelope import new_nonce, seal
from shared.storage import tokens
from shared.storage.schema import blobs
from tests.system import SPEC, eventually, small_book
from ttp_service import enrolment


def manifest(name, content=b""):
    return Manifest(attribute_set=name, parts=1, sha256=hashlib.sha256(content).hexdigest())


def sealed(system, path, content):
    insurer = system.insurer
    return seal(content, insurer.keys.load(), insurer.invitation().card.keys, "to-ttp", f"PUT {path}", new_nonce())


def plaintext(party):
    """Every table, and every blob decrypted, by name."""
    with closing(sqlite3.connect(party.settings.dir / f"{party.name}.db")) as database:
        found = {"tables": "\n".join(line for line in database.iterdump() if '"blobs"' not in line).encode()}
    with party.database.read() as connection:
        return found | {name: party.blobs.get(connection, name) for name in connection.scalars(blobs.select()).all()}


def test_a_caller_without_the_ttps_client_certificate_is_refused(system):
    own = system.dir / "insurer"
    for files in ((), (own / "probe.pem", own / "probe.key")):
        with pytest.raises(httpx.TransportError):
            httpx.get(
                f"{system.connection['ttp_url']}/healthz",
                verify=client_context(system.dir / "ca.pem", *files),
                trust_env=False,
            )
    assert system.http("ttp").get("/healthz").status_code == 200


@pytest.mark.parametrize("party", ["ttp", "insurer"])
def test_tls_1_2_is_refused(system, party):
    context = client_context(
        *(Path(system.connection[f"{name}_file"]) for name in ("ca", "custodian_cert", "custodian_key"))
    )
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    address = ("127.0.0.1", httpx.URL(system.connection[f"{party}_url"]).port)
    with socket.create_connection(address) as raw, pytest.raises((ssl.SSLError, ConnectionResetError)):
        context.wrap_socket(raw, server_hostname="localhost")


def test_an_altered_moved_or_replayed_envelope_is_refused(system, book):
    name, path = system.attributes(book).name, f"/v1/fits/{uuid.uuid4().hex}"
    body = sealed(system, path, manifest(name).pack())
    with system.http("ttp", token=system.insurer.invitation().token) as http:
        altered, moved = http.put(path, content=body[:-1] + bytes([body[-1] ^ 1])), http.put(path + "0", content=body)
        first, replay = http.put(path, content=body), http.put(path, content=body)
        repeat = http.put(path, content=sealed(system, path, manifest(name).pack()))
        changed = http.put(path, content=sealed(system, path, manifest(name, b"other").pack()))
    assert (first.status_code, repeat.status_code) == (200, 200)
    assert b"receiving" not in first.content
    assert [(answer.status_code, answer.json()["detail"]) for answer in (altered, moved, replay, changed)] == [
        (401, "The envelope's signature does not match."),
        (401, "The envelope was sealed for another request."),
        (409, "The envelope was already received: this is a replay."),
        (409, "This fit id was already used for other data."),
    ]
    assert system.spent(name) == 1


@pytest.mark.parametrize(("party", "roles"), [("ttp", ["custodian", "operator"]), ("insurer", ["actuary", "quote"])])
def test_every_route_needs_a_token_of_its_own_role(system, party, roles):
    anonymous, stranger = system.http(party), system.http(party, "actuary" if party == "ttp" else "custodian")
    callers, public = {role: system.http(party, role) for role in roles}, []
    for path, operations in anonymous.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            url = re.sub(r"\{\w+\}", "0", path)
            if anonymous.request(method, url).status_code != 401:
                public.append(path)
                continue
            assert stranger.request(method, url).status_code == 401
            for role, http in callers.items():
                assert (http.request(method, url).status_code == 403) == (role not in operation["x-roles"])
            assert ("quote" in operation["x-roles"]) == path.endswith("/quotes")
    assert public == ["/healthz", "/readyz"]


def test_a_revoked_token_stops_working(system):
    with system.insurer.database.write() as connection:
        token_id, token = tokens.issue(connection, "actuary")
    http = system.http("insurer", token=token)
    assert http.get("/v1/tariffs").status_code == 200
    assert token.encode() not in plaintext(system.insurer)["tables"]
    with system.insurer.database.write() as connection:
        tokens.revoke(connection, token_id)
    eventually(lambda: http.get("/v1/tariffs").status_code == 401, 10)


def test_one_insurer_cannot_see_or_use_anothers_sets_and_fits(system, book, model, tmp_path):
    name, rival = system.attributes(book).name, Insurer(InsurerSettings(dir=tmp_path))
    rival.initialise()
    rival.connect(enrolment.enrol(system.ttp, "rival", rival.card(), system.connection["ttp_url"]))
    assert rival.invitation().linkage_key != system.insurer.invitation().linkage_key
    client, design = TtpClient(rival), Prepared.of(book, SPEC).request.design
    attempts = [
        lambda: client.open_fit(model.id, manifest(name)),
        lambda: client.fetch(model.id, 1),
        lambda: client.price(model.id, design),
    ]
    for attempt in attempts:
        with pytest.raises(InputError, match=r"has no|no longer"):
            attempt()
    path = f"/v1/fits/{model.id}"
    borrowed = system.http("ttp", token=rival.invitation().token).put(path, content=sealed(system, path, b""))
    assert borrowed.status_code == 401
    files = {
        "ca_file": system.dir / "ca.pem",
        "cert_file": tmp_path / "client.pem",
        "key_file": tmp_path / "client.key",
    }
    custodian = CustodianClient(
        system.connection["ttp_url"], enrolment.issue_token(system.ttp, "custodian", "rival"), **files
    )
    assert custodian.attribute_sets() == []
    for attempt in (lambda: custodian.delete(name), lambda: custodian.erase(name, ["1"])):
        with pytest.raises(ServiceError, match="no attribute set"):
            attempt()


def test_the_ttp_prices_new_rows_as_the_insurer_does(system, book, model):
    fresh = small_book(50, seed=3)
    prices = TtpClient(system.insurer).price(model.id, Prepared.of(book, SPEC).design(fresh))
    assert prices.fair.tolist() == pytest.approx(
        system.actuary.quote(model.id, fresh.to_dicts()).fair_prices, rel=1e-12
    )


def test_neither_party_holds_what_it_must_not(site):
    system, book = site().serve("ttp", "insurer"), small_book(3001)
    system.custodian.upload("members", as_parquet(book), {"id": "id", "column": "sex", "keep_probability": 0.8})
    model = system.fit(book, "members")
    system.actuary.report(model.id)
    with pytest.raises(ServiceError):
        system.actuary.quote(model.id, [{"age": 30, "region": "atlantis"}])
    at_ttp, at_insurer = plaintext(system.ttp), plaintext(system.insurer)
    assert {name.rpartition("/")[2] for name in at_ttp if name.startswith("fits/")} == {"tariff"}
    for secret in (b"P0-0", b"region", b"north", b"claims", b"years", b'"sex"'):
        assert not any(secret in content for content in [*at_ttp.values(), system.log("ttp").encode()])
    for secret in ("P0-0", "female", "north", "atlantis", system.connection["actuary_token"]):
        assert secret not in system.log("insurer") + system.log("ttp")
    # Outside its own portfolio, nothing that the insurer stores has a value for each person.
    for name, content in at_insurer.items():
        assert name.startswith("portfolios/") or (b"3001" not in content or name == "tables")
        assert content.count(b"female") < 10
    with system.insurer.database.read() as connection:
        assert store.load_evidence(system.insurer, connection, model.id).result.matched_percent == 100
    for party, secret in (("ttp", b"female"), ("insurer", b"PAR1")):
        assert not any(secret in file.read_bytes() for file in (system.dir / party).iterdir())
    by_factors = book.hstack(system.prices(model).drop("id")).group_by("age", "region").n_unique()
    assert np.all(by_factors.select("fair_price", "best_estimate_female", "best_estimate_male").to_numpy() == 1)
