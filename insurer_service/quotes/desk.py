"""Answers quote requests from memory."""

from typing import Any

import orjson
from starlette.concurrency import run_in_threadpool

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.pricing.rating import Rating
from insurer_service.quotes import tariffs
from insurer_service.quotes.quoting import Policy, quote
from insurer_service.quotes.single import SinglePricer
from shared import limits
from shared.errors import InputError, TooLargeError, quoted, suggestion
from shared.serving.remembered import Remembered

_KEPT_RATINGS = 64
_KEYS = frozenset({"policies", "explain"})
# Larger bodies are priced on a thread, so that they do not hold up single quotes.
_INLINE_BYTES = 16 << 10


def _parse(body: bytes) -> tuple[list[Policy], bool]:
    try:
        request = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise InputError(f"The body is not valid JSON: {error.msg}.") from None
    policies: Any = request.get("policies") if isinstance(request, dict) else None
    if isinstance(request, dict) and (unknown := request.keys() - _KEYS):
        raise InputError(f"Unknown key {quoted(min(unknown))}; {suggestion(min(unknown), sorted(_KEYS))}")
    if not isinstance(policies, list) or set(map(type, policies)) != {dict}:
        raise InputError("`policies` must be a list of one or more objects, each with the rating factors.")
    if len(policies) > limits.QUOTE_BATCH:
        raise TooLargeError(f"A batch may hold at most {limits.QUOTE_BATCH:,} policies. Send them in several.")
    if not isinstance(explain := request.get("explain", False), bool):
        raise InputError("`explain` must be true or false.")
    return policies, explain


def _answer(model: str, rating: Rating, single: SinglePricer, body: bytes) -> bytes:
    policies, explain = _parse(body)
    if len(policies) == 1 and not explain and (price := single(policies[0])):
        return orjson.dumps({"model": model, "quotes": [{"fair_price": price}]})
    return orjson.dumps({"model": model, "quotes": quote(rating, policies, explain=explain)})


class QuoteDesk:
    """A ready model never changes, so it is loaded once. A tariff's name is looked up once a second."""

    def __init__(self, insurer: Insurer) -> None:
        self._insurer = insurer
        self._ratings: dict[str, tuple[Rating, SinglePricer]] = {}
        self._in_force = Remembered(self._look_up, insurer.settings.outage_seconds)

    def switched(self) -> None:
        self._in_force.forget_all()

    def _look_up(self, name: str) -> str:
        with self._insurer.database.read() as connection:
            return tariffs.describe(connection, name).model

    def _load(self, model: str) -> tuple[Rating, SinglePricer]:
        rating = store.load_rating(self._insurer, model)
        return rating, SinglePricer(rating)

    async def model_named(self, name: str) -> str:
        return await self._in_force.get(name, through_outage=True)

    async def answer(self, model: str, body: bytes) -> bytes:
        loaded = self._ratings.get(model)
        if loaded is None:
            loaded = self._ratings[model] = await run_in_threadpool(self._load, model)
            if len(self._ratings) > _KEPT_RATINGS:
                del self._ratings[next(iter(self._ratings))]
        if len(body) <= _INLINE_BYTES:
            return _answer(model, *loaded, body)
        return await run_in_threadpool(_answer, model, *loaded, body)
