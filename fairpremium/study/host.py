"""Runs both services for one study, until its stdin closes.

Importing takes most of a small study's time. So on Linux this process imports what both services need once, before
it holds any data, and forks them. Each then imports its own code, and forks its worker.
"""

import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from shared.serving.memory import importing, keep_freed_memory
from shared.serving.platform import IS_POSIX

if TYPE_CHECKING:
    from fairpremium.launching.launcher import Spawn

_COMMON = ("shared.serving.app", "shared.serving.server", "shared.solver.mixture", "alembic.command", "httpcore")


def _spawner() -> "Spawn":
    if sys.platform == "linux" and IS_POSIX:
        from fairpremium.study.forked_services import spawn_forked

        return spawn_forked
    from fairpremium.launching.launcher import spawn_anew

    return spawn_anew


def main(directory: str, seed: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    keep_freed_memory()
    with importing():
        from fairpremium.client.connection import ServiceError
        from fairpremium.launching.launcher import launch
        from shared.storage.database import skip_syncing

        for name in _COMMON if IS_POSIX else ():
            import_module(name)
    skip_syncing()
    spawn = _spawner()
    try:
        with suppress(KeyboardInterrupt), launch(Path(directory), study_seed=int(seed) if seed else None, spawn=spawn):
            print("ready", flush=True)
            sys.stdin.read()
    except ServiceError as error:
        sys.stdout.buffer.write(f"{error.detail}\n".encode())
        sys.stdout.flush()
    # Nothing is left to tidy, and unloading the libraries would keep the study waiting.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
