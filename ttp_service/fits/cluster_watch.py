"""Keeps a fit from waiting for ever on dask.

A worker that is paused for memory, retiring or frozen stays registered and runs nothing, and dask's own calls then
never return. So each call runs on a thread of its own, while the caller watches the workers and the clock.
"""

import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, Future, wait
from typing import TYPE_CHECKING, Any, TypeVar

from shared.errors import UnavailableError

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")
TIMEOUT_SECONDS = 30
_LOOK_SECONDS = 1
# A pause for memory often ends by itself, once the garbage is collected.
_PAUSE_SECONDS = 10
_STATES = {"paused": "paused for lack of memory", "closing_gracefully": "retiring"}


class LostWorkerError(Exception):
    """A worker has gone or stopped, and what it held with it. The message is the cause."""


class WatchedCluster:
    def __init__(self, client: "Client", stall_seconds: float) -> None:
        self.client, self._stall_seconds = client, stall_seconds
        # They said that they were running, but did not answer.
        self._stalled: set[str] = set()

    def _workers(self) -> dict[str, Any]:
        scheduler = self.client.scheduler
        try:
            if scheduler is None:
                raise OSError
            return dict(self.client.sync(scheduler.identity, n_workers=-1, callback_timeout=TIMEOUT_SECONDS)["workers"])
        except OSError:
            raise UnavailableError("The TTP's dask scheduler does not answer.") from None

    def _state(self, address: str, workers: dict[str, Any]) -> str:
        if address not in workers:
            return "gone"
        status = str(workers[address]["status"])
        return "not answering" if address in self._stalled else _STATES.get(status, status)

    def running_workers(self) -> list[str]:
        """Wait until at least one can work, and return all that can."""
        deadline = time.monotonic() + min(TIMEOUT_SECONDS, self._stall_seconds)
        while True:
            workers = self._workers()
            states = {address: self._state(address, workers) for address in sorted(workers)}
            if running := [address for address, state in states.items() if state == "running"]:
                return running
            if time.monotonic() > deadline:
                cause = " or ".join(sorted(set(states.values())))
                raise UnavailableError(
                    f"None of the TTP's dask workers is running: they are all {cause}. Its operator can restart them, "
                    "with more memory if they lack it."
                    if states
                    else "The TTP's dask cluster has no workers."
                )
            time.sleep(_LOOK_SECONDS)

    def _stall(self, needed: Collection[str], workers: dict[str, Any]) -> LostWorkerError:
        """Blame those whose heartbeat is oldest, or that still have a task."""
        latest = max((worker["last_seen"] for worker in workers.values()), default=0)
        for address in set(needed) & set(workers):
            is_silent = workers[address]["last_seen"] < latest - self._stall_seconds / 2
            if is_silent or workers[address]["metrics"].get("task_counts", {}).get("executing"):
                self._stalled.add(address)
        return LostWorkerError(f"a worker made no progress for {self._stall_seconds:g} seconds")

    def _await(self, outcome: Future[Any], needed: Collection[str]) -> None:
        started = last_running = time.monotonic()
        while not wait([outcome], _LOOK_SECONDS).done:
            workers, now = self._workers(), time.monotonic()
            stopped = {self._state(address, workers) for address in needed} - {"running"}
            if not stopped:
                last_running = now
            elif "gone" in stopped or now - last_running > min(_PAUSE_SECONDS, self._stall_seconds / 2):
                raise LostWorkerError(f"a worker is {min(stopped)}")
            if now - started > self._stall_seconds:
                raise self._stall(needed, workers)

    def watching(self, call: Callable[[], Outcome], needed: Collection[str] = ()) -> Outcome:
        """Return what the call returns, unless one of the workers that it needs stops, or it takes too long."""
        from distributed import KilledWorker

        outcome = Future[Outcome]()

        def run() -> None:
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)

        # If it is abandoned, it ends when the client closes.
        threading.Thread(target=run, daemon=True).start()
        self._await(outcome, needed)
        try:
            return outcome.result()
        except (CancelledError, KilledWorker, OSError, ImportError):
            raise LostWorkerError("a worker is gone") from None
