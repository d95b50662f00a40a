"""Runs both services for one study, until its stdin closes.

Importing takes most of a small study's time. So on Linux this process imports what both services need once, before
it holds any data, and forks them. Each then imports its own code, and forks its worker.
"""

import os
import signal
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from shared.serving.forking import Forked
from shared.serving.memory import importing, keep_freed_memory

_COMMON = ("shared.serving.app", "shared.serving.server", "shared.modelling.mixture", "alembic.command", "httpcore")


class _Disposable(Forked):
    """A study's service has nothing to keep, so it is not given time to finish."""

    def send_signal(self, number: int) -> None:
        super().send_signal(signal.SIGUSR1 if number == signal.SIGTERM else number)


def _end_with(worker: Forked) -> None:
    try:
        worker.kill()
        worker.wait()
    finally:
        os._exit(0)


def _serve(party: str, directory: Path, listener: socket.socket, seed: int | None) -> None:
    from insurer_service.party import Insurer
    from insurer_service.settings import InsurerSettings
    from ttp_service.party import Ttp
    from ttp_service.settings import TtpSettings

    with importing():
        app, work = (import_module(f"{party}_service.{name}") for name in ("app", "worker"))
    with Forked(work.main) as worker:
        signal.signal(signal.SIGUSR1, lambda *_: _end_with(worker))
        own = (
            Ttp(TtpSettings(dir=directory, study_seed=seed))
            if party == "ttp"
            else Insurer(InsurerSettings(dir=directory))
        )
        app.run(own, listener.detach(), worker)


def _fork(
    party: str, directory: Path, listener: socket.socket, environment: Mapping[str, str], seed: int | None
) -> Forked:
    def serve() -> None:
        os.environ.update(environment)
        _serve(party, directory / party, listener, seed)

    with (directory / f"{party}.log").open("ab") as log:
        return _Disposable(serve, keep=(listener.fileno(),), log=log.fileno())


def main(directory: str, seed: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    keep_freed_memory()
    with importing():
        from fairpremium.connection import ServiceError
        from fairpremium.launcher import launch, spawn_anew
        from shared.storage.database import skip_syncing

        for name in _COMMON:
            import_module(name)
    skip_syncing()
    spawn = _fork if sys.platform == "linux" else spawn_anew
    try:
        with suppress(KeyboardInterrupt), launch(Path(directory), study_seed=int(seed) if seed else None, spawn=spawn):
            print("ready", flush=True)
            sys.stdin.read()
    except ServiceError as error:
        print(error.detail, flush=True)
    # Nothing is left to tidy, and unloading the libraries would keep the study waiting.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
