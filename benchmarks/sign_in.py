"""Single quotes with a provider's token and with our own, against a bare route and the release before sign-in.

The loads take short turns in random order, so that each meets the same machine. It needs Node.js and the git history.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import polars as pl
from scipy.stats import quantile_test

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import load, show
from benchmarks.provider import AUDIENCE, Provider, install
from benchmarks.quotes import Load
from fairpremium import CustodianClient, InsurerClient
from shared.serving.server import listen

_BEFORE_SIGN_IN = "bb84677"
_ROOT = Path(__file__).parents[1]
_ROUNDS = 200
_TURN_SECONDS = 0.1
_CONNECTIONS = 8
_TARIFF = "motor"


def _checked_out(commit: str, directory: Path) -> Path:
    directory.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=directory, check=True)
    return directory


@contextmanager
def _services(source: Path, directory: Path, settings: dict[str, str]) -> Iterator[Path]:
    """Run both services from the code in `source`, and yield their connection file."""
    environment = os.environ | settings | {"PYTHONPATH": str(source)}
    command = [sys.executable, "-m", "fairpremium", "up", "--dir", str(directory)]
    with subprocess.Popen(command, cwd=source, env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            while not (directory / "connection.json").exists():
                if process.poll() is not None:
                    raise RuntimeError(f"The services of {source} did not start.")
                time.sleep(0.1)
            yield directory / "connection.json"
        finally:
            process.terminate()


def _with_tariff(connection_file: Path, frame: pl.DataFrame) -> dict[str, Any]:
    """Fit the book and promote the model. Return the connection, with that `model` and the insurer's `port`."""
    with (
        CustodianClient.from_connection(connection_file) as custodian,
        InsurerClient.from_connection(connection_file) as actuary,
    ):
        portfolio = load(custodian, actuary, "book", frame, "group", keep_probability=0.8)
        model = actuary.wait(actuary.fit(portfolio, "book", FRENCH_SPEC).id).id
        actuary.promote(_TARIFF, model)
    connection: dict[str, Any] = json.loads(connection_file.read_text())
    return connection | {"model": model, "port": int(connection["insurer_url"].rpartition(":")[2])}


def _loads(name: str, connection: dict[str, Any]) -> dict[str, Load]:
    return {
        f"{name}, by model": Load(connection, connection["port"], connection["model"]),
        f"{name}, by tariff": Load(connection, connection["port"], _TARIFF, kind="tariffs"),
    }


def _measure(scratch: Path, stack: ExitStack) -> dict[str, list[float]]:
    frame = french()
    policy = frame.select(FRENCH_SPEC["features"]).head(1).to_dicts()
    provider = Provider(install(scratch), {"engine": {"roles": ["quote"]}})
    stack.callback(provider.stop)
    settings = {"FAIRPREMIUM_INSURER_OIDC_ISSUER": provider.issuer, "FAIRPREMIUM_INSURER_OIDC_AUDIENCE": AUDIENCE}
    now = _with_tariff(stack.enter_context(_services(_ROOT, scratch / "now", settings)), frame)
    earlier_code = _checked_out(_BEFORE_SIGN_IN, scratch / "code")
    before = _with_tariff(stack.enter_context(_services(earlier_code, scratch / "before", {})), frame)

    listener = stack.enter_context(listen("127.0.0.1", 0))
    command = [sys.executable, "-m", "benchmarks.bare_route", str(scratch / "now/insurer"), str(listener.fileno())]
    stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, pass_fds=[listener.fileno()])
    )
    loads = {
        "bare": Load(now, listener.getsockname()[1], now["model"]),
        **_loads("A provider's token", now | {"quote_token": provider.token("engine")}),
        **_loads("Our own token", now),
        **_loads("Before sign-in", before),
    }
    rates: dict[str, list[float]] = {name: [] for name in loads}
    generator = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        for name in generator.permutation(list(loads)):
            rates[name].append(loads[name].rate(policy, _CONNECTIONS, _TURN_SECONDS))
    return rates


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        rates = _measure(Path(scratch), stack)

    def ratio(name: str, baseline: str) -> str:
        """Return the median over the rounds, with its 95% interval."""
        ratios = np.divide(rates[name], rates[baseline])
        low, high = quantile_test(ratios).confidence_interval()
        return f"{np.median(ratios):.2f} ({low:.2f} to {high:.2f})"

    show(
        ["Single quotes", "A second", "Against a bare route", "Against the release before sign-in"],
        [
            [name, f"{median(rates[name]):,.0f}", ratio(name, "bare"), ratio(name, f"Before sign-in, by {route}")]
            for route in ("model", "tariff")
            for name in (f"A provider's token, by {route}", f"Our own token, by {route}")
        ],
    )
