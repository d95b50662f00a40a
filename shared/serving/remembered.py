"""Answers from the database that a quote must not wait for, and that outlast an outage for a while."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import sqlalchemy as sa
from starlette.concurrency import run_in_threadpool

from shared.errors import ProblemError

# A change takes this long to bite. In exchange, a quote makes no database call.
CACHE_SECONDS = 1.0
_PATIENCE_SECONDS = 0.25
_MOST_ENTRIES = 10_000

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass
class _Entry(Generic[Value]):
    value: Value
    confirmed_at: float
    refresh: asyncio.Task[Value] | None = None
    # When a refresh was last slow or failed. Until one succeeds, nobody waits for another.
    troubled_at: float | None = None


class Remembered(Generic[Key, Value]):
    def __init__(self, look_up: Callable[[Key], Value], outage_seconds: float) -> None:
        """`look_up` raises a ProblemError for a key that has no value, which forgets that key alone."""
        self._look_up, self._outage_seconds = look_up, outage_seconds
        self._entries: dict[Key, _Entry[Value]] = {}

    def __contains__(self, key: Key) -> bool:
        return key in self._entries

    def forget_all(self) -> None:
        # A look-up that is under way then writes to the old table.
        self._entries = {}

    async def _fetch(self, key: Key) -> Value:
        entries, started = self._entries, time.monotonic()
        try:
            value = await run_in_threadpool(self._look_up, key)
        except ProblemError:
            entries.pop(key, None)
            raise
        if len(entries) >= _MOST_ENTRIES:
            del entries[next(iter(entries))]
        entries[key] = _Entry(value, started)
        return value

    async def get(self, key: Key, *, through_outage: bool) -> Value:
        entry, now = self._entries.get(key), time.monotonic()
        if entry and now < entry.confirmed_at + CACHE_SECONDS:
            return entry.value
        if not (entry and through_outage and now < entry.confirmed_at + self._outage_seconds):
            return await self._fetch(key)
        if entry.refresh is None or (entry.refresh.done() and now > (entry.troubled_at or 0) + CACHE_SECONDS):
            entry.refresh = asyncio.create_task(self._fetch(key))
            # Marks a failure as seen, also if nobody waits for it.
            entry.refresh.add_done_callback(lambda task: task.cancelled() or task.exception())
            entry.troubled_at = entry.troubled_at and now
        if entry.troubled_at is None:
            try:
                return await asyncio.wait_for(asyncio.shield(entry.refresh), _PATIENCE_SECONDS)
            except (TimeoutError, sa.exc.SQLAlchemyError):
                entry.troubled_at = now
        return entry.value
