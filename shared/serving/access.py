"""Who is calling, and how often."""

import time

from starlette.concurrency import run_in_threadpool

from shared.errors import TooManyError, UnauthorizedError
from shared.storage import tokens
from shared.storage.database import Database
from shared.storage.tokens import Caller

# Revocation takes this long to bite. In exchange, a quote makes no database call.
CACHE_SECONDS = 1.0


class RateLimit:
    """A token bucket per key, holding one second's worth."""

    def __init__(self, per_second: float) -> None:
        self._rate = per_second
        self._buckets: dict[str, tuple[float, float]] = {}

    def take(self, key: str) -> None:
        now, capacity = time.monotonic(), max(self._rate, 1)
        level, then = self._buckets.get(key, (capacity, now))
        level = min(capacity, level + (now - then) * self._rate)
        if level < 1:
            raise TooManyError(f"The limit is {self._rate:g} requests a second.")
        if len(self._buckets) > 100_000:
            self._buckets.clear()
        self._buckets[key] = (level - 1, now)


class Authenticator:
    def __init__(self, database: Database, attempts_per_second: float) -> None:
        self._database = database
        self._attempts = RateLimit(attempts_per_second)
        self._known: dict[bytes, tuple[Caller, float]] = {}

    def _identify(self, token: str) -> Caller | None:
        with self._database.read() as connection:
            return tokens.identify(connection, token)

    async def __call__(self, authorization: bytes, address: str) -> Caller:
        known = self._known.get(authorization)
        if known and time.monotonic() < known[1]:
            return known[0]
        if known is None:
            self._attempts.take(address)
        scheme, _, token = authorization.decode("latin-1").partition(" ")
        if scheme.lower() != "bearer" or not token:
            raise UnauthorizedError("Send a token as `Authorization: Bearer TOKEN`.")
        caller = await run_in_threadpool(self._identify, token.strip())
        if caller is None or len(self._known) > 10_000:
            self._known.clear()
        if caller is None:
            raise UnauthorizedError("The token is unknown or revoked.")
        self._known[authorization] = (caller, time.monotonic() + CACHE_SECONDS)
        return caller
