"""Answers that are held back until there is news, so that a caller need not keep asking."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from starlette.concurrency import run_in_threadpool

State = TypeVar("State")
_FIRST_PAUSE = 0.02


async def until(read: Callable[[], State], is_news: Callable[[State], bool], seconds: float) -> State:
    """The database is what is watched, since the change may come from any replica's worker."""
    started = time.monotonic()
    while not is_news(state := await run_in_threadpool(read)) and (waited := time.monotonic() - started) < seconds:
        await asyncio.sleep(_FIRST_PAUSE + waited / 20)
    return state
