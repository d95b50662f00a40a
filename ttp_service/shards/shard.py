"""A worker's side of a fit: it holds some people's rows, and stops wherever it needs a sum over everyone."""

import threading
import traceback
import weakref
from collections import defaultdict
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from shared.messages import Delivery, FitRequest
from shared.parallel.peers import Peers
from shared.records import Indices
from ttp_service.shards.dealing import POSITIONS, Array, Line, Outline

# From a shard of the attribute set and of the request, to all that the fit may have of that set.
Join = Callable[[Any, FitRequest, Peers], Any]
Work = Callable[[FitRequest, Any, Peers], Delivery]


@dataclass(frozen=True)
class Question:
    how: str
    value: Any
    # The lines of code that led to it. They are the same on every shard, or the values are not of one sum.
    asked_at: tuple[int, ...]


@dataclass(frozen=True)
class Finished:
    delivery: Delivery
    # Of the rows whose prices it has.
    positions: Indices


def _exchange(questions: SimpleQueue[Any], answers: SimpleQueue[Any], how: str, value: Any) -> Any:
    questions.put(Question(how, value, tuple(line for _, line in traceback.walk_stack(None))))
    if (answer := answers.get()) is None:
        raise ConnectionAbortedError
    return deepcopy(answer)


def _run(questions: SimpleQueue[Any], work: Work, request: FitRequest, joined: Any, peers: Peers) -> None:
    assert peers.positions is not None
    try:
        questions.put(
            Finished(work(request, joined, peers), peers.positions[peers.positions % request.price_step == 0])
        )
    except Exception as error:
        questions.put(error)


class Shard:
    def __init__(self, number: int) -> None:
        self._number = number
        self._pieces: dict[Line, list[Array]] = defaultdict(list)

    def __getstate__(self) -> dict[str, Any]:
        """dask copies a retiring worker's data to another, where the shard's calls would never reach it."""
        if self._pieces or hasattr(self, "_peers"):
            raise TypeError("a shard that holds rows stays on its worker")
        return self.__dict__

    def call(self, method: str, *arguments: object) -> Any:
        """An error is returned, since dask would log a failed task's arguments."""
        try:
            return getattr(self, method)(*arguments)
        except Exception as error:
            return error

    def add(self, pieces: list[tuple[Line, Array]]) -> None:
        for line, values in pieces:
            self._pieces[line].append(values)

    def count(self, held_out: str) -> tuple[int, int]:
        """The rows to fit, and those held out."""
        flags = np.concatenate(self._pieces[held_out, 0])
        return len(flags) - (held := int(np.count_nonzero(flags))), held

    def hold_request(self, outline: Outline[FitRequest]) -> None:
        self._questions: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        # A fit that is abandoned ends its thread, and lets go of its rows.
        weakref.finalize(self, self._answers.put, None)
        positions = np.concatenate(self._pieces.pop(POSITIONS))
        self._peers = Peers(partial(_exchange, self._questions, self._answers), self._number, positions)
        self._request = outline.filled(self._pieces)

    def join(self, outline: Outline[Any], join: Join) -> None:
        del self._pieces[POSITIONS]
        self._joined = join(outline.filled(self._pieces), self._request, self._peers)
        self._request = self._request.without_pseudonyms()

    def start(self, work: Work) -> Question | Finished | Exception:
        arguments = self._questions, work, self._request, self._joined, self._peers
        threading.Thread(target=_run, args=arguments, daemon=True).start()
        return self._next()

    def resume(self, answer: object) -> Question | Finished | Exception:
        self._answers.put(answer)
        return self._next()

    def _next(self) -> Question | Finished | Exception:
        message: Question | Finished | Exception = self._questions.get()
        return message
