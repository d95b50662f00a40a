"""Quote rates and latency over TLS on loopback, against a bare FastAPI route. Medians of five."""

import json
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import polars as pl

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import load, running, show
from shared.security.certificates import client_context
from shared.serving.server import listen

_SECONDS = 3
_CONNECTIONS = 8
_BATCH = 10_000
_OTHER_MODELS = {"a base price": {"base_price": "own"}, "boosted heads": {"fit": {"heads": "boosted"}}}


class Load:
    """A client on bare sockets, light enough that the server is what gets measured."""

    def __init__(self, connection: dict[str, Any], port: int, name: str, kind: str = "models") -> None:
        """`name` is a model's id, or a tariff's name if `kind` is "tariffs"."""
        self._context, self._port = client_context(Path(connection["ca_file"])), port
        self._head = f"POST /v1/{kind}/{name}/quotes HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        self._head += f"Authorization: Bearer {connection['quote_token']}\r\n"

    def latencies(self, policies: list[Any], connections: int, until: Callable[[float], bool]) -> list[float]:
        """The time of each round, in which every connection makes one request."""
        body = json.dumps({"policies": policies})
        request = f"{self._head}Content-Length: {len(body)}\r\n\r\n{body}".encode()
        with ExitStack() as stack:
            raw = [socket.create_connection(("127.0.0.1", self._port)) for _ in range(connections)]
            for each in raw:
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sockets = [stack.enter_context(self._context.wrap_socket(s, server_hostname="localhost")) for s in raw]
            times = [time.perf_counter()]
            while not until(times[-1] - times[0]):
                for each in sockets:
                    each.sendall(request)
                for each in sockets:
                    head, _, start = each.recv(1 << 16).partition(b"\r\n\r\n")
                    assert head.startswith(b"HTTP/1.1 200"), head
                    left = int(re.findall(rb"content-length: (\d+)", head)[0]) - len(start)
                    while left:
                        left -= len(each.recv(1 << 20))
                times.append(time.perf_counter())
        return np.diff(times).tolist()

    def rate(self, policies: list[Any], connections: int, seconds: float = _SECONDS) -> float:
        rounds = self.latencies(policies, connections, lambda elapsed: elapsed > seconds)
        return len(rounds) * connections * len(policies) / sum(rounds)


def main() -> None:
    frame = french().with_columns(own=0.002 * pl.col("BonusMalus"))
    policies = frame.select(*FRENCH_SPEC["features"], "own").sample(_BATCH, seed=0).to_dicts()
    with running() as (services, custodian, actuary), listen("127.0.0.1", 0) as listener:
        portfolio = load(custodian, actuary, "book", frame, "group", keep_probability=0.8)
        model = actuary.wait(actuary.fit(portfolio, "book", FRENCH_SPEC).id).id
        connection = json.loads(services.connection_file.read_text())
        command = [
            sys.executable,
            "-m",
            "benchmarks.bare_route",
            services.connection_file.parent / "insurer",
            str(listener.fileno()),
        ]
        port = int(services.urls["insurer"].rpartition(":")[2])
        ours = Load(connection, port, model)
        others = {
            name: Load(connection, port, actuary.wait(actuary.fit(portfolio, "book", FRENCH_SPEC | spec).id).id)
            for name, spec in _OTHER_MODELS.items()
        }
        bare, found = Load(connection, listener.getsockname()[1], model), dict[str, list[float]]()
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, pass_fds=[listener.fileno()]):
            for _ in range(5):
                round_ = {
                    "bare": bare.rate(policies[:1], _CONNECTIONS),
                    "single": ours.rate(policies[:1], _CONNECTIONS),
                }
                round_ |= {name: each.rate(policies[:1], _CONNECTIONS) for name, each in others.items()}
                round_["batch"] = ours.rate(policies, 1)
                round_["idle"] = np.quantile(ours.latencies(policies[:1], 1, lambda elapsed: elapsed > _SECONDS), 0.99)
                fitting, busy = actuary.fit(portfolio, "book", FRENCH_SPEC).id, []
                for _ in range(600):
                    stretch = ours.latencies(policies[:1], 1, lambda elapsed: elapsed > 0.5)
                    if actuary.model(fitting).status == "ready":
                        break
                    busy += stretch
                round_["busy"] = np.quantile(busy, 0.99)
                for name, value in round_.items():
                    found.setdefault(name, []).append(value)
    bare_rate, single, batch, idle, busy = (median(found[name]) for name in ("bare", "single", "batch", "idle", "busy"))
    show(
        ["Measure", "Ours", "Baseline", "Ratio"],
        [
            [
                "Single quotes a second, against a bare route",
                f"{single:,.0f}",
                f"{bare_rate:,.0f}",
                f"{single / bare_rate:.2f}",
            ],
            *(
                [f"The same, with {name}", f"{rate:,.0f}", f"{bare_rate:,.0f}", f"{rate / bare_rate:.2f}"]
                for name in others
                for rate in [median(found[name])]
            ),
            [
                "p99 while a fit runs, against idle",
                f"{1e3 * busy:.2f} ms",
                f"{1e3 * idle:.2f} ms",
                f"{busy / idle:.1f}",
            ],
            [
                "Policies a second in batches of 10,000, against singly",
                f"{batch:,.0f}",
                f"{single:,.0f}",
                f"{batch / single:.0f}",
            ],
        ],
    )
