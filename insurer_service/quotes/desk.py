"""Answers quote requests from memory."""

import math
import time
from typing import NamedTuple

import orjson
from starlette.concurrency import run_in_threadpool

from insurer_service.models import store
from insurer_service.models.ranges import ranges_of
from insurer_service.party import Insurer
from insurer_service.quotes.asked import Asked, read_request
from insurer_service.quotes.counts import TariffCounts
from insurer_service.quotes.quoting import quote
from insurer_service.quotes.single import SinglePricer
from insurer_service.tariffs.history import State, current_state
from shared.errors import InputError, ProblemError
from shared.serving.remembered import Remembered

_KEPT_RATINGS = 64
# Larger bodies are priced on a thread, so that they do not hold up single quotes.
_INLINE_BYTES = 16 << 10


class _Answer(NamedTuple):
    body: bytes
    # How many of its quotes have a warning.
    warned: int


class _Pricer:
    def __init__(self, insurer: Insurer, model: str) -> None:
        self._model = model
        self._rating = store.load_rating(insurer, model)
        self._ranges = ranges_of(insurer, model, self._rating)
        self._single = SinglePricer(self._rating, self._ranges)

    def __call__(self, asked: Asked) -> _Answer:
        policies, explain, _ = asked
        if len(policies) == 1 and not explain and (price := self._single(policies[0])):
            return _Answer(orjson.dumps({"model": self._model, "quotes": [{"fair_price": price}]}), 0)
        quotes = quote(self._rating, policies, explain=explain, ranges=self._ranges)
        warned = sum("warnings" in each for each in quotes)
        return _Answer(orjson.dumps({"model": self._model, "quotes": quotes}), warned)


class QuoteDesk:
    """A ready model never changes, so it is loaded once.

    A tariff's history and schedule are looked up once a second, and so is whether a model has been deleted.
    """

    def __init__(self, insurer: Insurer) -> None:
        self._insurer = insurer
        self._pricers: dict[str, _Pricer] = {}
        self._tariffs = Remembered(self._look_up_tariff, insurer.settings.outage_seconds)
        self._models = Remembered(self._look_up_model, math.inf)
        self.counts = TariffCounts()

    def switched(self) -> None:
        self._tariffs.forget_all()

    def deleted(self, models: list[str]) -> None:
        self._models.forget_all()
        for model in models:
            self._pricers.pop(model, None)

    def _load(self, model: str) -> _Pricer:
        if (pricer := self._pricers.get(model)) is None:
            pricer = self._pricers[model] = _Pricer(self._insurer, model)
            for oldest in list(self._pricers)[:-_KEPT_RATINGS]:
                self._pricers.pop(oldest, None)
        return pricer

    def _look_up_model(self, model: str) -> None:
        with self._insurer.database.read() as connection:
            store.require_ready(connection, model)

    def _look_up_tariff(self, name: str) -> State:
        with self._insurer.database.read() as connection:
            state = current_state(connection, name)
        # Loaded ahead, so that the switch needs no database.
        for upcoming in state.scheduled[:1]:
            self._load(upcoming.model)
        return state

    async def answer(self, model: str, body: bytes) -> bytes:
        await self._models.get(model, through_outage=True)
        is_small = len(body) <= _INLINE_BYTES
        asked = read_request(body) if is_small else await run_in_threadpool(read_request, body)
        if asked.on is not None:
            raise InputError("`on` picks a tariff's model, so send it to /v1/tariffs/{name}/quotes.")
        pricer = self._pricers.get(model) or await run_in_threadpool(self._load, model)
        return (pricer(asked) if is_small else await run_in_threadpool(pricer, asked)).body

    async def answer_tariff(self, name: str, body: bytes) -> bytes:
        state = await self._tariffs.get(name, through_outage=True)
        counts, is_small = self.counts.by_tariff[name], len(body) <= _INLINE_BYTES
        try:
            asked = read_request(body) if is_small else await run_in_threadpool(read_request, body)
            model = state.model_now(time.time()) if asked.on is None else state.model_at(asked.on)
            pricer = self._pricers.get(model) or await run_in_threadpool(self._load, model)
            answer = pricer(asked) if is_small else await run_in_threadpool(pricer, asked)
        except ProblemError:
            counts.refusals += 1
            raise
        counts.quotes += len(asked.policies)
        counts.warnings += answer.warned
        return answer.body
