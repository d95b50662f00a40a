"""Jobs run in a child process at low priority, so that a fit never holds up a request.

The parent writes the settings and then wake-up calls to the child's stdin. When that pipe closes,
for whatever reason, the child hands its job back and exits.
"""

import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import sqlalchemy as sa

from shared.serving.logs import capture_library_logs, log, log_fault
from shared.serving.memory import LIBRARY_SETTINGS, keep_freed_memory, release_freed_memory
from shared.serving.party import Party
from shared.serving.platform import IS_POSIX, Child, detached, take_stdin
from shared.serving.settings import ServiceSettings
from shared.storage.jobs import Job, LeaseLostError, claim, next_due

_POLL_SECONDS = 0.5
_IDLE_SECONDS = 30
_LONG_STEP_SECONDS = 4
_UNWANTED_LEASES = 4
# Windows has no error of its own for a pipe whose reader has gone.
_PIPE_CLOSED = (BrokenPipeError,) if IS_POSIX else (OSError,)
_DATABASE_AWAY = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)


class WorkerProcess:
    """The parent's side: keeps one child alive."""

    def __init__(self, module: str, settings: ServiceSettings, first: Child | None = None) -> None:
        """`first` is a child that already runs the module's `main`."""
        self._module, self._settings, self._first = module, settings, first
        self._child: Child | None = None
        self._stopping = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        self.is_ready = False
        self.starts = 0

    @property
    def pid(self) -> str:
        return str(self._child.pid if self._child else "none")

    def _start(self) -> Child:
        first, self._first = self._first, None
        return first or subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**LIBRARY_SETTINGS, **os.environ},
            **detached(),
        )

    def _supervise(self) -> None:
        while not self._stopping.is_set():
            with suppress(*_PIPE_CLOSED), self._start() as child:
                assert child.stdin and child.stdout
                child.stdin.write(self._settings.model_dump_json().encode() + b"\n")
                if sys.platform != "win32" and IS_POSIX:
                    os.set_blocking(child.stdin.fileno(), False)
                self._child = child
                self.starts += 1
                log("worker started", pid=child.pid)
                if self._stopping.is_set():
                    break
                self.is_ready = bool(child.stdout.readline())
                log("worker ended", status=child.wait())
            self.is_ready = False
            self._stopping.wait(0.5)

    def wake(self) -> None:
        if self._child and self._child.stdin:
            with suppress(OSError, ValueError):
                self._child.stdin.write(b"\n")

    def __enter__(self) -> None:
        self._supervisor.start()

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        if self._child and self._child.stdin:
            self._child.stdin.close()
        self._supervisor.join(5)
        if self._child and self._supervisor.is_alive():
            self._child.kill()


class _Worker:
    def __init__(self, party: Party, step: Callable[[Job], None], give_up: Callable[[Job, str], None]) -> None:
        self._party, self._step, self._give_up = party, step, give_up
        self._job: Job | None = None
        self._release_at = math.inf
        # Small books keep what they free, which is quicker. After a long step, every step gives it back.
        self._has_large_book = False
        self._woken = threading.Event()

    def _follow_parent(self, pipe: int) -> None:
        while os.read(pipe, 4096):
            self._woken.set()
        try:
            if job := self._job:
                job.release()
        finally:
            os._exit(0)

    def _keep_lease(self) -> None:
        """Also ends the process if a step runs on long after its job was cancelled, since others wait behind it."""
        seconds, wanted_at = self._party.settings.lease_seconds, time.monotonic()
        while True:
            time.sleep(seconds / 4)
            try:
                if job := self._job:
                    job.renew(seconds)
            except LeaseLostError:
                if self._job is job and job and time.monotonic() > wanted_at + _UNWANTED_LEASES * seconds:
                    log("step abandoned", "warning", job=job.id)
                    os._exit(1)
                if self._job is job:
                    continue
            except _DATABASE_AWAY:
                pass
            wanted_at = time.monotonic()

    def _run(self, job: Job) -> None:
        if job.crashes >= self._party.settings.max_crashes:
            self._give_up(job, f"The job crashed {job.crashes} times, perhaps for lack of memory, and was given up.")
            return
        try:
            self._step(job)
        except (LeaseLostError, *_DATABASE_AWAY):
            raise
        except Exception as error:
            log_fault(error, job=job.id)
            self._give_up(job, f"Internal error. The {self._party.name} service's log has it under job {job.id}.")

    def _run_next(self) -> float:
        """Returns how long to wait before looking again."""
        due = next_due(self._party.database)
        if due is None and time.monotonic() > self._release_at:
            self._release_at, self._has_large_book = math.inf, False
            release_freed_memory()
        if due is None or due > time.time():
            return _POLL_SECONDS if due is None else min(due - time.time(), _POLL_SECONDS)
        self._job = claim(self._party.database, self._party.settings.lease_seconds)
        started = time.monotonic()
        try:
            if self._job:
                self._run(self._job)
        finally:
            self._job = None
            self._release_at = time.monotonic() + _IDLE_SECONDS
        self._has_large_book |= time.monotonic() > started + _LONG_STEP_SECONDS
        if self._has_large_book:
            release_freed_memory()
        return 0

    def run(self, tidy: Callable[[], None] | None) -> NoReturn:
        threading.Thread(target=self._follow_parent, args=[take_stdin()], daemon=True).start()
        threading.Thread(target=self._keep_lease, daemon=True).start()
        tidy_at = time.monotonic()
        while True:
            self._woken.clear()
            try:
                if tidy and time.monotonic() >= tidy_at:
                    tidy_at = time.monotonic() + 600
                    tidy()
                self._woken.wait(self._run_next())
            except LeaseLostError:
                log("lease lost", "warning")
            except _DATABASE_AWAY as error:
                log_fault(error)
                time.sleep(2)


def settings_from_parent() -> str:
    return sys.stdin.buffer.readline().decode()


def _lower_priority() -> None:
    if sys.platform == "win32" or not hasattr(os, "setpriority"):
        return
    # Linux keeps a priority per thread, and some libraries start threads on import.
    for thread in [int(task.name) for task in Path("/proc/self/task").glob("*")] or [0]:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, 10)


def work(
    party: Party,
    step: Callable[[Job], None],
    give_up: Callable[[Job, str], None],
    tidy: Callable[[], None] | None = None,
) -> NoReturn:
    """The child's side. `step` must end by postponing or finishing the job."""
    capture_library_logs()
    keep_freed_memory()
    _lower_priority()
    with suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), b"ready\n")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    _Worker(party, step, give_up).run(tidy)
