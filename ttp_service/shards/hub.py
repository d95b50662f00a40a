"""The TTP's own side of a sharded fit: it deals the rows out, and then sees only sums and small samples."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shared.errors import UnavailableError
from shared.messages import Delivery, FitRequest, Prices
from shared.parallel.peers import combine
from ttp_service.shards.dealing import Array, Line, Packed
from ttp_service.shards.shard import Finished, Join, Question, Work

# Calls one method on every shard, each with its own arguments.
Calls = Callable[[str, Sequence[tuple[Any, ...]]], list[Any]]
# Starts shards: at most so many, and at least one.
Starter = Callable[[int], tuple[int, Calls]]
# Answers to questions that are no plain sums, from each shard's value.
Answers = Mapping[str, Callable[[list[Any]], Any]]

_SENT_AT_ONCE = 2 << 20
_FEWEST_ROWS = 1000
_OUT_OF_STEP = "The TTP's dask workers disagree. They need the same version of fairpremium, on like machines."


class Hub:
    def __init__(self, request: Packed[FitRequest], start: Starter) -> None:
        for most in (max(request.rows // _FEWEST_ROWS, 1), 1):
            self._count, self._calls = start(most)
            self._deal(request)
            fitted, held_out = np.transpose(self._each("count", request.outline.document["body"]["held_out"]))
            # A shard needs rows of both kinds. Few people with many rows, or a tiny holdout, take one shard.
            is_even = fitted.min() * 4 * self._count >= fitted.sum() > 0 and held_out.all() == held_out.any()
            if is_even or self._count == 1:
                break
        self._each("hold_request", request.outline)

    def _call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        results = self._calls(method, arguments)
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results

    def _each(self, method: str, *arguments: object) -> list[Any]:
        return self._call(method, [arguments] * self._count)

    def _deal(self, packed: Packed[Any]) -> None:
        waiting: list[tuple[Line, list[Array]]] = []

        def send() -> None:
            self._call("add", [([(line, pieces[shard]) for line, pieces in waiting],) for shard in range(self._count)])
            waiting.clear()

        for dealt in packed.dealt(self._count):
            waiting.append(dealt)
            if sum(piece.nbytes for _, pieces in waiting for piece in pieces) >= _SENT_AT_ONCE:
                send()
        send()

    def join(self, attributes: Packed[Any], join: Join) -> None:
        self._deal(attributes)
        self._each("join", attributes.outline, join)

    def fit(self, work: Work, answers: Answers | None = None) -> Delivery:
        messages = self._each("start", work)
        while not all(isinstance(message, Finished) for message in messages):
            if len({isinstance(each, Question) and (each.how, each.asked_at) for each in messages}) > 1:
                raise UnavailableError(_OUT_OF_STEP)
            how, values = messages[0].how, [message.value for message in messages]
            messages = self._each(
                "resume", answers[how](values) if answers and how in answers else combine(how, values)
            )
        return _merged(messages)


def _merged(shards: list[Finished]) -> Delivery:
    """Every shard has solved the same sums, so each is a check on the others."""
    heads = np.array([shard.delivery.result.heads.coefficients for shard in shards])
    if not np.allclose(heads, heads[0], 1e-7, 1e-7):
        raise UnavailableError(_OUT_OF_STEP)
    order = np.argsort(np.concatenate([shard.positions for shard in shards]))
    best_estimates, fair = combine(
        "joined", [(s.delivery.prices.best_estimates, s.delivery.prices.fair) for s in shards]
    )
    prices = Prices(best_estimates=best_estimates[:, order], fair=fair[order])
    return Delivery(result=shards[0].delivery.result, prices=prices)
