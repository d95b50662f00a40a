import gzip
import json
import socket
from pathlib import Path

import httpx
import pytest

from shared.errors import InputError
from shared.security.certificates import client_context
from shared.serving.bodies import check_json_depth
from tests.system import SPEC, eventually


def announce(system, path, size, token=""):
    """Sends the headers and never the body, and returns the status."""
    address = ("127.0.0.1", httpx.URL(system.connection["insurer_url"]).port)
    context = client_context(Path(system.connection["ca_file"]))
    with socket.create_connection(address, 20) as raw, context.wrap_socket(raw, server_hostname="localhost") as tls:
        head = (
            f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: "
            f"{size}\r\n\r\n"
        )
        tls.sendall(head.encode())
        return int(tls.recv(100).split()[1])


def test_credential_role_and_size_are_checked_before_the_body(system):
    assert announce(system, "/v1/portfolios", 1 << 20) == 401
    assert announce(system, "/v1/portfolios", 1 << 20, system.connection["quote_token"]) == 403
    assert announce(system, "/v1/portfolios", 1 << 40, system.connection["actuary_token"]) == 413
    assert announce(system, "/v1/models/a/quotes", 1 << 27, system.connection["quote_token"]) == 413


def test_bodies_past_a_limit_are_refused(system, model, book):
    http, quotes = system.http("insurer", "actuary"), f"/v1/models/{model.id}/quotes"
    wide = b"a," * 1000 + b"a\n" + b"1," * 1000 + b"1\n"
    answers = {
        "larger than 1,048,576 bytes": (413, http.post("/v1/models", content=(b" " * 65536 for _ in range(20)))),
        "decompresses": (413, http.post("/v1/portfolios", files={"file": gzip.compress(b"0" * (1 << 26))})),
        "1,001 columns": (413, http.post("/v1/portfolios", files={"file": wide})),
        "nested more than 16": (422, http.post(quotes, content=b"[" * 100_000)),
        "100,000 policies": (413, http.post(quotes, json={"policies": [{}] * 100_001})),
        "at most 250": (
            422,
            http.post(
                "/v1/models", json={"portfolio": "a", "attribute_set": "a", "spec": SPEC | {"features": ["a"] * 251}}
            ),
        ),
    }
    for words, (status, answer) in answers.items():
        assert (answer.status_code, words in answer.json()["detail"]) == (status, True), answer.text
    spec = json.dumps({"id": "id", "column": "id", "keep_probability": 0.9})
    levels = system.http("ttp", "custodian").put(
        "/v1/attribute-sets/a", files={"file": book.write_csv().encode()}, data={"spec": spec}
    )
    assert "3,000 levels; the limit is 64" in levels.json()["detail"]


def test_brackets_inside_strings_are_no_nesting():
    check_json_depth(json.dumps([{"a": '\\"' + "[" * 50, "b": "\\"}] * 20).encode())
    with pytest.raises(InputError):
        check_json_depth(b'["]]]]",' + b"[" * 16)


@pytest.mark.slow
def test_the_operators_limits_apply(site):
    system = site(insurer={"requests_per_second": 5, "max_rows": 10, "max_upload_bytes": 2000}).serve("insurer")
    http = system.http("insurer", "actuary")
    for rows, words in ((11, "more than 10 rows"), (1000, "larger than 2,000 bytes")):
        answer = http.post("/v1/portfolios", files={"file": b"a,b\n" + b"1,2\n" * rows})
        assert (answer.status_code, words in answer.text) == (413, True)
    limited = next(answer for _ in range(500) if (answer := http.get("/v1/tariffs")).status_code != 200)
    assert (limited.status_code, limited.headers["retry-after"]) == (429, "1")
    assert http.get("/healthz").status_code == 200


def test_an_idempotency_key_repeats_or_conflicts(system, book):
    http, key = system.http("insurer", "actuary"), {"Idempotency-Key": "one"}
    first, second, other = (
        http.post("/v1/portfolios", files={"file": b.write_csv().encode()}, headers=key)
        for b in (book, book, book.head(9))
    )
    assert (first.status_code, first.json(), other.status_code) == (201, second.json(), 409)
    body = {"portfolio": first.json()["id"], "attribute_set": "absent", "spec": SPEC}
    first, second, other = (
        http.post("/v1/models", json=b, headers=key) for b in (body, body, body | {"attribute_set": "b"})
    )
    assert (first.status_code, first.json()["id"], other.status_code) == (202, second.json()["id"], 409)


def test_requests_are_logged_and_counted_by_template(system, model):
    http = system.http("insurer", "actuary")
    assert (
        http.get("/v1/models/jane-doe", headers={"X-Request-ID": "trace-12345"}).headers["x-request-id"]
        == "trace-12345"
    )
    log = system.dir / "insurer.log"
    (line,) = eventually(lambda: [line for line in log.read_text().splitlines() if "trace-12345" in line])
    assert json.loads(line).items() >= {"route": "GET /v1/models/{id}", "status": 404}.items()
    metrics = http.get("/metrics").text
    assert 'fairpremium_requests_total{route="GET /v1/models/{id}",status="404"}' in metrics
    assert "jane-doe" not in metrics + log.read_text()
    assert 'fairpremium_fits{status="ready"}' in system.http("ttp", "operator").get("/metrics").text
