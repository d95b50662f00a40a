"""*measure* on a private set. Nothing else in a fit can read its stored values."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shared.messages import FitRequest
from shared.records import Floats, Indices
from ttp_service.custody.attributes import AttributeSet
from ttp_service.noise.channel import Channel
from ttp_service.noise.classes import Classes
from ttp_service.release.ledger import Account
from ttp_service.release.mechanism import GRID, Integers, add_noise, bounded_sums, noise_scale
from ttp_service.sums.measuring import WHOLE, Query


class Noising(Protocol):
    def noise(self, parts: int) -> float: ...

    def release(self, exact: Integers, parts: int) -> Floats: ...


class PaidNoising:
    """One fit's noise, within what it has paid for. It runs in the TTP's own process only."""

    def __init__(self, account: Account, study_seed: int | None) -> None:
        self._account, self._study_seed = account, study_seed
        self._calls = self._parts = 0

    def _units(self, parts: int) -> int:
        return self._account.units * parts // WHOLE

    def noise(self, parts: int) -> float:
        return noise_scale(self._units(parts)) / GRID

    def release(self, exact: Integers, parts: int) -> Floats:
        if not 0 < parts <= WHOLE - self._parts:
            raise RuntimeError("a fit may measure no more than it has paid for")
        self._calls, self._parts = self._calls + 1, self._parts + parts
        seed = self._study_seed
        study = None if seed is None else np.random.default_rng([seed, int.from_bytes(b"release"), self._calls])

        def draw() -> Integers:
            return add_noise(exact, self._units(parts), study)

        return np.asarray(self._account.draw_once(self._calls, parts, exact.shape, draw) / GRID)


class PrivateMeasure:
    def __init__(self, reported: Indices, levels: int, noising: Noising, classes: Classes | None = None) -> None:
        self.__reported, self._levels, self._noising, self._classes = reported, levels, noising, classes

    def noise(self, parts: int) -> float:
        return self._noising.noise(parts)

    def __call__(self, query: Query, parts: int) -> Floats:
        return self._noising.release(bounded_sums(query, self.__reported, self._levels, self._classes), parts)


@dataclass(frozen=True)
class PrivateSet:
    """All that a fit has of a private set."""

    levels: list[str]
    channel: Channel | None
    # Each row's person, from the pseudonyms that the insurer sent.
    person: Indices
    measure: PrivateMeasure

    @classmethod
    def of(cls, stored: AttributeSet, request: FitRequest, noising: Noising) -> "PrivateSet":
        levels, (person, reported) = stored.private_levels, stored.join(request.pseudonyms)
        channel = stored.channel
        return cls(
            levels,
            channel,
            person,
            PrivateMeasure(reported, len(levels), noising, channel.classes if channel else None),
        )
