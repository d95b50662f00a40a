"""What this operating system offers for running processes. Windows has no fork, no sessions and few signals."""

import os
import signal
import subprocess
import sys
from typing import IO, Any, Protocol, Self

IS_POSIX = all(hasattr(os, name) for name in ("fork", "setsid")) and hasattr(signal, "SIGUSR1")
# In place of an inherited socket: the service listens on its own port, but still ends with its launcher.
NO_SOCKET = -1


class Child(Protocol):
    """As much of `subprocess.Popen` as a supervisor needs."""

    @property
    def pid(self) -> int: ...

    @property
    def returncode(self) -> int | None: ...

    @property
    def stdin(self) -> IO[bytes] | None: ...

    @property
    def stdout(self) -> IO[bytes] | None: ...

    def poll(self) -> int | None: ...

    def wait(self, timeout: float | None = None) -> int | None: ...

    def send_signal(self, number: int, /) -> None: ...

    def kill(self) -> None: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> None: ...


def detached() -> dict[str, Any]:
    """Return the options of `Popen` that keep the terminal's Ctrl-C from a child, which its parent stops in order."""
    if IS_POSIX:
        return {"start_new_session": True}
    return {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}


def ask_to_stop(child: Child) -> None:
    """Our children also stop when their stdin closes, which is the only gentle way on Windows."""
    if IS_POSIX:
        child.send_signal(signal.SIGTERM)
    elif child.stdin:
        child.stdin.close()


def take_stdin() -> int:
    """Return a descriptor for the parent's pipe, and leave an empty stdin in its place.

    On Windows, a thread that waits on stdin blocks every library that looks at stdin while it loads.
    """
    pipe = os.dup(sys.stdin.fileno())
    empty = os.open(os.devnull, os.O_RDONLY)
    os.dup2(empty, sys.stdin.fileno())
    os.close(empty)
    return pipe
