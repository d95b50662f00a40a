"""Both services as separate processes on loopback, each with its own directory."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from fairpremium.client import ServiceError
from fairpremium.launching.credentials import pair, write_connection
from fairpremium.launching.interrupts import interrupts_held
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from shared.errors import InputError
from shared.security.certificates import client_context
from shared.serving.platform import IS_POSIX, NO_SOCKET, Child, ask_to_stop, detached
from shared.serving.server import listen
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings

_HOST = "127.0.0.1"
_START_SECONDS = 120

# From the party, the directory, its listening socket, its environment and a study seed.
Spawn = Callable[[str, Path, socket.socket, Mapping[str, str], int | None], Child]


@dataclass(frozen=True)
class Services:
    connection_file: Path
    urls: dict[str, str]
    processes: dict[str, Child]


@interrupts_held()
def _stop(processes: Mapping[str, Child]) -> None:
    for process in processes.values():
        ask_to_stop(process)
    for process in processes.values():
        with process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(15)
            process.kill()


def spawn_anew(
    party: str, directory: Path, listener: socket.socket, environment: Mapping[str, str], study_seed: int | None
) -> subprocess.Popen[bytes]:
    own, inherited, passed = str(directory / party), str(listener.fileno()), [listener.fileno()]
    if not IS_POSIX:
        # A socket cannot be passed on, so the service takes its port over.
        prefix, port = f"FAIRPREMIUM_{party.upper()}", listener.getsockname()[1]
        environment = {**environment, f"{prefix}_HOST": _HOST, f"{prefix}_PORT": str(port)}
        inherited, passed = str(NO_SOCKET), []
        listener.close()
    command = ["-P", "-m", "fairpremium", party, "serve", "--dir", own, f"--socket={inherited}"]
    if party == "ttp" and study_seed is not None:
        command = ["-P", "-m", "ttp_service.study", own, inherited, str(study_seed)]
    with (directory / f"{party}.log").open("ab") as log:
        return subprocess.Popen(
            [sys.executable, *command],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=passed,
            env=environment,
            **detached(),
        )


def _await_ready(services: Services, directory: Path) -> None:
    context = client_context(directory / "ca.pem", directory / "custodian.pem", directory / "custodian.key")
    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(verify=context, trust_env=False, timeout=10) as http:
        for party, url in services.urls.items():
            while True:
                with suppress(httpx.TransportError):
                    if http.get(f"{url}/readyz").is_success:
                        break
                if services.processes[party].poll() is not None or time.monotonic() > deadline:
                    last_words = (directory / f"{party}.log").read_text("utf-8", "replace").strip()[-500:]
                    raise ServiceError(None, f"The {party} service did not start. Its log ends: {last_words}")
                time.sleep(0.02)


def _port_for_links(directory: Path, asked: int) -> int:
    """With 0, take the port of the last start if it is free, so that the links that were sent out still work."""
    file = directory / "self-report-port"
    if not asked and file.exists():
        with suppress(InputError, ValueError), listen(_HOST, last := int(file.read_text())):
            return last
    with listen(_HOST, asked) as listener:
        port: int = listener.getsockname()[1]
    file.write_text(str(port))
    return port


@contextmanager
def launch(
    directory: Path,
    *,
    insurer_port: int = 0,
    ttp_port: int = 0,
    environment: Mapping[str, str] | None = None,
    study_seed: int | None = None,
    spawn: Spawn = spawn_anew,
    self_report_port: int | None = None,
) -> Iterator[Services]:
    """`environment` replaces this process's own for the services. Port 0 takes a free one."""
    directory = directory.resolve()
    directory.mkdir(parents=True, exist_ok=True, mode=0o700)
    environment = os.environ if environment is None else environment
    with ExitStack() as stack:
        listeners = {"ttp": stack.enter_context(listen(_HOST, ttp_port))}
        listeners["insurer"] = stack.enter_context(listen(_HOST, insurer_port))
        urls = {party: f"https://{_HOST}:{listener.getsockname()[1]}" for party, listener in listeners.items()}
        if self_report_port is not None:
            port = _port_for_links(directory, self_report_port)
            environment = {**environment, "FAIRPREMIUM_TTP_SELF_REPORT_PORT": str(port)}
        services = Services(directory / "connection.json", urls, {})
        services.connection_file.unlink(missing_ok=True)
        ttp = Ttp(TtpSettings(dir=directory / "ttp", database_url=environment.get("FAIRPREMIUM_TTP_DATABASE_URL")))
        database_url = environment.get("FAIRPREMIUM_INSURER_DATABASE_URL")
        insurer = Insurer(InsurerSettings(dir=directory / "insurer", database_url=database_url))
        credentials = pair(ttp, insurer, urls["ttp"], directory)
        for party in (ttp, insurer):
            party.database.engine.dispose()
        stack.callback(_stop, services.processes)
        for name, listener in listeners.items():
            with interrupts_held():
                services.processes[name] = spawn(
                    name, directory, listener, {**environment, "FAIRPREMIUM_INSURER_TTP_URL": urls["ttp"]}, study_seed
                )
            # While this copy is open, a dead service's port would still take connections.
            listener.close()
        _await_ready(services, directory)
        values: dict[str, object] = {f"{name}_url": url for name, url in urls.items()}
        values |= {
            key: str(directory / value) if key.endswith("_file") else value for key, value in credentials.items()
        }
        values |= {f"{name}_pid": process.pid for name, process in services.processes.items()}
        write_connection(services.connection_file, values)
        stack.callback(services.connection_file.unlink, missing_ok=True)
        yield services
