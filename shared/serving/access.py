"""Who is calling, and how often."""

import asyncio
import time
from collections.abc import Sequence

from starlette.concurrency import run_in_threadpool

from shared.errors import TooManyError, UnauthorizedError
from shared.serving.remembered import Remembered
from shared.sign_in.verifier import Verifier
from shared.storage import tokens
from shared.storage.database import Database
from shared.storage.tokens import Caller

_LISTING_PAUSE = 0.1
_UNKNOWN = "The token is unknown or revoked."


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


def _token_in(authorization: bytes) -> str:
    scheme, _, token = authorization.decode("latin-1").partition(" ")
    if scheme.lower() != "bearer" or not token:
        raise UnauthorizedError("Send a token as `Authorization: Bearer TOKEN`.")
    return token.strip()


def _in_role(callers: list[Caller], roles: Sequence[str]) -> Caller:
    for caller in callers:
        if caller.role in roles:
            return caller
    return callers[0]


class _LiveTokens:
    """New tokens wait for one shared look-up, since one each would let bad tokens slow the quotes."""

    def __init__(self, database: Database) -> None:
        self._database, self._listed_at = database, 0.0
        self._next: asyncio.Task[set[str]] | None = None

    def _list(self) -> set[str]:
        with self._database.read() as connection:
            return tokens.live_digests(connection)

    async def _list_soon(self) -> set[str]:
        await asyncio.sleep(self._listed_at + _LISTING_PAUSE - time.monotonic())
        # Whoever comes from now on gets a later listing, so a token works as soon as it is issued.
        self._next, self._listed_at = None, time.monotonic()
        return await run_in_threadpool(self._list)

    async def has(self, token: str) -> bool:
        self._next = self._next or asyncio.create_task(self._list_soon())
        return tokens.digest(token) in await asyncio.shield(self._next)


class Authenticator:
    def __init__(
        self, database: Database, attempts_per_second: float, outage_seconds: float, provider: Verifier | None = None
    ) -> None:
        self._database, self._provider = database, provider
        self._attempts = RateLimit(attempts_per_second)
        self._live = _LiveTokens(database)
        self._callers = Remembered(self._identify, outage_seconds)

    def _identify(self, authorization: bytes) -> Caller:
        with self._database.read() as connection:
            caller = tokens.identify(connection, _token_in(authorization))
        if caller is None:
            raise UnauthorizedError(_UNKNOWN)
        return caller

    async def __call__(
        self, authorization: bytes, address: str, *, through_outage: bool, roles: Sequence[str] = ()
    ) -> Caller:
        """Only unknown tokens count against an address, which behind a proxy is everyone's.

        A provider's token may give several roles. The caller then has one of `roles`, if it gives any of those.
        """
        if authorization not in self._callers:
            if self._provider and (callers := self._provider.remembered(authorization)):
                return _in_role(callers, roles)
            self._attempts.take(address)
            token = _token_in(authorization)
            # Our own tokens have no dots.
            if self._provider and "." in token:
                return _in_role(await self._provider.verify(authorization, token), roles)
            if not await self._live.has(token):
                raise UnauthorizedError(_UNKNOWN)
        return await self._callers.get(authorization, through_outage=through_outage)
