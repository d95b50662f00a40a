"""The French book on a local two-worker dask cluster, over TLS."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, Security

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import Prepared, codes_of, privatized, seconds, show
from shared.security.certificates import LOOPBACK, Authority, certificate_request
from shared.serving.server import listen
from ttp_service.fits.cluster import on_cluster
from ttp_service.settings import TtpSettings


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
    with listen("127.0.0.1", 0) as probe:
        port = probe.getsockname()[1]
    address, ca = f"tls://127.0.0.1:{port}", authority.certificate_file
    common = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key, "--host", "127.0.0.1", "--protocol", "tls"]
    common += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", str(port)], *[["worker", address, "--no-nanny", "--nthreads", "1"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *c, *common], stderr=subprocess.DEVNULL) for c in commands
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


def main() -> None:
    frame, rows = french(), []
    prepared, reported = Prepared.of(frame, FRENCH_SPEC), privatized(codes_of(frame["group"]), 0.8, 0)
    with (
        tempfile.TemporaryDirectory() as scratch,
        local_cluster(Path(scratch)) as cluster,
        on_cluster(TtpSettings(dir=scratch, **cluster.settings)) as backend,
    ):
        for estimator in ("corrected-risk", "posterior-mean"):
            pairs = [
                (fit, replace(fit, backend=backend))
                for fit in (prepared.estimate(reported, 0.8, estimator=estimator) for _ in range(5))
            ]
            for local, _ in pairs:
                assert local.sample.public.pooled.size, "the shared warm start is left out of both times"
            times = np.median([[seconds(lambda fit=fit: fit.heads) for fit in pair] for pair in pairs], axis=0)
            gap = max(np.abs(local.heads.coefficients - remote.heads.coefficients).max() for local, remote in pairs)
            rows.append([estimator, *(f"{time:.2f} s" for time in times), f"{gap:.0e}"])
    show(["Estimator", "Two threads", "Two dask workers", "Largest difference in a coefficient"], rows)
