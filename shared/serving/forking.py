"""A child that is forked, and so need not import again what its parent has. The parent must have no threads yet."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import IO, Self

assert sys.platform != "win32"


class Forked:
    """With as much of `subprocess.Popen` as a supervisor needs. Its stdin and stdout are pipes."""

    def __init__(self, main: Callable[[], object], keep: tuple[int, ...] = (), log: int | None = None) -> None:
        """The child has no other file of its parent's than `keep`. If `log` is given, all its output goes there."""
        (child_in, to_child), (from_child, child_out) = os.pipe(), os.pipe()
        self.pid = os.fork()
        self.returncode: int | None = None
        if not self.pid:
            try:
                for source, target in ((child_in, 0), (log or child_out, 1), (log or 2, 2)):
                    os.dup2(source, target)
                _close_all_but(keep)
                os.setsid()
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, signal.SIG_DFL)
                main()
                os._exit(0)
            except BaseException:
                traceback.print_exc(file=sys.stderr)
            finally:
                os._exit(1)
        os.close(child_in)
        os.close(child_out)
        self.stdin: IO[bytes] = os.fdopen(to_child, "wb", 0)
        self.stdout: IO[bytes] = os.fdopen(from_child, "rb", 0)

    def poll(self) -> int | None:
        if self.returncode is None and (ended := os.waitpid(self.pid, os.WNOHANG))[0]:
            self.returncode = os.waitstatus_to_exitcode(ended[1])
        return self.returncode

    def wait(self, timeout: float | None = None) -> int | None:
        """None if it still runs after `timeout`."""
        if timeout is None and self.returncode is None:
            self.returncode = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        deadline = time.monotonic() + (timeout or 0)
        while self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stdin.close()
        self.stdout.close()
        self.wait()


def _close_all_but(keep: tuple[int, ...]) -> None:
    """They stay taken, by /dev/null, so that an inherited file object cannot close one that is opened later."""
    null = os.open(os.devnull, os.O_RDONLY)
    for number in {int(path.name) for path in Path("/proc/self/fd").iterdir()} - {0, 1, 2, null, *keep}:
        os.dup2(null, number, inheritable=False)
