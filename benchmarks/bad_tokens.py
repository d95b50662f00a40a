"""The rate of valid quotes beside 100 bad tokens a second, against their rate alone."""

import json
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from http.client import HTTPSConnection
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks.harness import load, running, show
from benchmarks.quotes import Load
from fairpremium.books import health_book
from shared.security.certificates import client_context

_SPEC = {"id": "id", "response": "claims", "family": "poisson", "features": ["age", "smoker"]}
# Stretches of three seconds take turns, since the machine's speed drifts.
_STRETCHES, _BAD_TOKENS = 10, 300
# A refusal takes up to a tenth of a second, so it takes many callers to send 100 a second.
_CALLERS = 20


def _pester(connection: dict[str, Any], port: int, model: str) -> tuple[int, float]:
    """How many were refused, and in how many seconds."""
    context, started = client_context(Path(connection["ca_file"])), time.monotonic()

    def call(first: int) -> int:
        http, refused = HTTPSConnection("127.0.0.1", port, context=context), 0
        for number in range(first, _BAD_TOKENS, _CALLERS):
            time.sleep(max(started + number / 100 - time.monotonic(), 0))
            token = f"fp_{number:012x}_{started}"
            http.request("POST", f"/v1/models/{model}/quotes", headers={"Authorization": f"Bearer {token}"})
            answer = http.getresponse()
            answer.read()
            refused += answer.status in (401, 429)
        http.close()
        return refused

    with ThreadPoolExecutor(_CALLERS) as callers:
        return sum(callers.map(call, range(_CALLERS))), time.monotonic() - started


def main() -> None:
    frame, policy = health_book(5000).policies, [{"age": 34, "smoker": "no"}]
    with running() as (services, custodian, actuary), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        portfolio = load(custodian, actuary, "book", frame, "sex", keep_probability=0.8)
        model = actuary.wait(actuary.fit(portfolio, "book", _SPEC).id).id
        connection = json.loads(services.connection_file.read_text())
        port = int(services.urls["insurer"].rpartition(":")[2])
        valid, alone, beside, refusals = Load(connection, port, model), 0.0, 0.0, []
        # In a process of its own, so that it does not hold up the client that is measured. This starts it.
        pool.submit(_pester, connection, port, model).result()
        for _ in range(_STRETCHES):
            alone += valid.rate(policy, 8) / _STRETCHES
            pestering = pool.submit(_pester, connection, port, model)
            beside += valid.rate(policy, 8) / _STRETCHES
            refusals.append(pestering.result())
    refused, seconds = map(sum, zip(*refusals, strict=True))
    show(
        ["Quotes a second, alone", "Beside bad tokens", "Ratio", "Bad tokens refused", "A second"],
        [[f"{alone:,.0f}", f"{beside:,.0f}", f"{beside / alone:.2f}", refused, f"{refused / seconds:.0f}"]],
    )
