"""*measure* on a private set. Nothing else in a fit can read its stored values."""

from dataclasses import dataclass

import numpy as np

from shared.messages import FitRequest
from shared.records import Floats, Indices
from ttp_service.custody.attributes import AttributeSet
from ttp_service.numerics.channel import Channel
from ttp_service.numerics.measuring import WHOLE, Query
from ttp_service.release.ledger import Account
from ttp_service.release.mechanism import GRID, Integers, add_noise, bounded_sums, noise_scale


class PrivateMeasure:
    def __init__(self, reported: Indices, levels: int, account: Account, study_seed: int | None) -> None:
        self.__reported, self._levels, self._account, self._study_seed = reported, levels, account, study_seed
        self._calls = self._parts = 0

    def _units(self, parts: int) -> int:
        return self._account.units * parts // WHOLE

    def noise(self, parts: int) -> float:
        return noise_scale(self._units(parts)) / GRID

    def __call__(self, query: Query, parts: int) -> Floats:
        if not 0 < parts <= WHOLE - self._parts:
            raise RuntimeError("a fit may measure no more than it has paid for")
        self._calls, self._parts = self._calls + 1, self._parts + parts
        seed = self._study_seed
        study = None if seed is None else np.random.default_rng([seed, int.from_bytes(b"release"), self._calls])
        exact = bounded_sums(query, self.__reported, self._levels)

        def draw() -> Integers:
            return add_noise(exact, self._units(parts), study)

        return np.asarray(self._account.draw_once(self._calls, parts, exact.shape, draw) / GRID)


@dataclass(frozen=True)
class PrivateSet:
    """All that a fit has of a private set."""

    levels: list[str]
    channel: Channel | None
    # Each row's person, from the pseudonyms that the insurer sent.
    person: Indices
    measure: PrivateMeasure

    @classmethod
    def of(cls, stored: AttributeSet, request: FitRequest, account: Account, study_seed: int | None) -> "PrivateSet":
        levels, (person, reported) = stored.private_levels, stored.join(request.pseudonyms)
        return cls(levels, stored.channel, person, PrivateMeasure(reported, len(levels), account, study_seed))
