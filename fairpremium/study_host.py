"""Runs both services for one study, until its stdin closes.

Importing takes most of a small study's time. So on Linux this process imports everything once, before it holds any
data, and forks the services and their workers.
"""

import os
import signal
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import insurer_service.app
import insurer_service.worker
import ttp_service.app
import ttp_service.worker
from fairpremium.connection import ServiceError
from fairpremium.launcher import launch, spawn_anew
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from shared.serving.forking import Forked
from shared.serving.memory import keep_freed_memory
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


def _fork(
    party: str, directory: Path, listener: socket.socket, environment: Mapping[str, str], seed: int | None
) -> Forked:
    def serve() -> None:
        os.environ.update(environment)
        with Forked((ttp_service if party == "ttp" else insurer_service).worker.main) as worker:
            if party == "ttp":
                ttp = Ttp(TtpSettings(dir=directory / party, study_seed=seed))
                ttp_service.app.run(ttp, listener.detach(), worker)
            else:
                insurer_service.app.run(Insurer(InsurerSettings(dir=directory / party)), listener.detach(), worker)

    with (directory / f"{party}.log").open("ab") as log:
        return Forked(serve, keep=(listener.fileno(),), log=log.fileno())


def main(directory: str, seed: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    keep_freed_memory()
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
