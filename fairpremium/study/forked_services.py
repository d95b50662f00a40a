"""Starts a study's services by forking, which only Linux does safely."""

import os
import signal
import socket
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

assert sys.platform != "win32"

from shared.serving.forking import Forked  # noqa: E402
from shared.serving.memory import importing  # noqa: E402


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


def spawn_forked(
    party: str, directory: Path, listener: socket.socket, environment: Mapping[str, str], seed: int | None
) -> Forked:
    def serve() -> None:
        os.environ.update(environment)
        _serve(party, directory / party, listener, seed)

    with (directory / f"{party}.log").open("ab") as log:
        return _Disposable(serve, keep=(listener.fileno(),), log=log.fileno())
