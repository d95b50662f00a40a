"""Who is calling, and how often."""

import time

from shared.errors import TooManyError, UnauthorizedError
from shared.serving.remembered import Remembered
from shared.storage import tokens
from shared.storage.database import Database
from shared.storage.tokens import Caller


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
    def __init__(self, database: Database, attempts_per_second: float, outage_seconds: float) -> None:
        self._database = database
        self._attempts = RateLimit(attempts_per_second)
        self._callers = Remembered(self._identify, outage_seconds)

    def _identify(self, authorization: bytes) -> Caller:
        scheme, _, token = authorization.decode("latin-1").partition(" ")
        if scheme.lower() != "bearer" or not token:
            raise UnauthorizedError("Send a token as `Authorization: Bearer TOKEN`.")
        with self._database.read() as connection:
            caller = tokens.identify(connection, token.strip())
        if caller is None:
            raise UnauthorizedError("The token is unknown or revoked.")
        return caller

    async def __call__(self, authorization: bytes, address: str, *, through_outage: bool) -> Caller:
        """Only unknown tokens count against an address, which behind a proxy is everyone's."""
        if authorization not in self._callers:
            self._attempts.take(address)
        return await self._callers.get(authorization, through_outage=through_outage)
