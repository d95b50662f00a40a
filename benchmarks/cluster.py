"""The French book on a local two-worker dask cluster, over TLS."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from distributed import Client, Security

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import load, running, show
from benchmarks.memory import PeakMemory
from scripts.ports import free_port
from shared.records import Floats
from shared.security.certificates import LOOPBACK, Authority, certificate_request
from shared.serving.memory import LIBRARY_SETTINGS


@dataclass(frozen=True)
class Cluster:
    settings: dict[str, Any]
    workers: list[subprocess.Popen[bytes]]
    client: Client

    def tasks_done(self) -> int:
        return sum(self.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@contextmanager
def local_cluster(directory: Path) -> Iterator[Cluster]:
    authority, cert, key = Authority(directory), directory / "node.pem", directory / "node.key"
    authority.create("cluster")
    cert.write_text(authority.issue(certificate_request(key), "node", LOOPBACK, also_client=True))
    port = free_port()
    address, ca = f"tls://127.0.0.1:{port}", authority.certificate_file
    common = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key, "--host", "127.0.0.1", "--protocol", "tls"]
    common += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", str(port)], *[["worker", address, "--no-nanny", "--nthreads", "1"]] * 2]
    environment = os.environ | LIBRARY_SETTINGS
    with (directory / "cluster.log").open("wb") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *c, *common], stderr=log, env=environment) for c in commands
        ]
    try:
        security = Security(
            tls_ca_file=str(ca), tls_client_cert=str(cert), tls_client_key=str(key), require_encryption=True
        )
        with Client(address, security=security, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, 90)
            settings = {"dask_scheduler": address, "dask_ca_file": ca, "dask_cert_file": cert, "dask_key_file": key}
            yield Cluster(settings, processes[1:], client)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _fitted(directory: Path, portfolio: str, cluster: Cluster | None) -> tuple[list[float], Floats]:
    """By services that have only just started: the time, the TTP's memory and a worker's; and the fair prices."""
    settings = cluster.settings if cluster else {}
    environment = os.environ | {f"FAIRPREMIUM_TTP_{name.upper()}": str(value) for name, value in settings.items()}
    with running(directory, environment) as (services, _, actuary):
        workers = {f"worker {n}": each.pid for n, each in enumerate(cluster.workers if cluster else [])}
        with PeakMemory(services, 6, workers) as memory:
            started = time.perf_counter()
            model = actuary.wait(actuary.fit(portfolio, "book", FRENCH_SPEC).id)
            taken = time.perf_counter() - started
        fair = pl.read_csv(actuary.prices(model.id), columns=["fair_price"])["fair_price"].to_numpy()
    return [taken, memory.gigabytes["ttp"], max((memory.gigabytes[name] for name in workers), default=0)], fair


def _compare(copies: int) -> list[str]:
    frame = french(copies=copies)
    with tempfile.TemporaryDirectory() as services, tempfile.TemporaryDirectory() as keys:
        with running(Path(services)) as (_, custodian, actuary):
            portfolio = load(custodian, actuary, "book", frame, "group", keep_probability=0.8)
        alone, expected = _fitted(Path(services), portfolio, None)
        with local_cluster(Path(keys)) as cluster:
            sharded, fair = _fitted(Path(services), portfolio, cluster)
    memory = (f"{each:.2f} GB" for each in (alone[1], *sharded[1:]))
    gap = np.abs(fair / expected - 1).max()
    return [f"{frame.height:,}", f"{alone[0]:.0f} s", f"{sharded[0]:.0f} s", *memory, f"{gap:.0e}"]


def main() -> None:
    times = ["Request to ready, alone", "With two workers"]
    memory = ["TTP's memory, alone", "With two workers", "Each worker's"]
    show(["Rows", *times, *memory, "Largest gap in a price"], map(_compare, (1, 10)))
