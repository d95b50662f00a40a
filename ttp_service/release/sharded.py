"""*measure* across shards. Each bounds its own people. The TTP's own process adds up their sums, and draws once."""

from dataclasses import dataclass

import numpy as np

from shared.messages import FitRequest
from shared.parallel.peers import Exchange, Peers
from shared.records import Floats
from ttp_service.custody.attributes import AttributeSet
from ttp_service.release.measure import Noising, PrivateSet
from ttp_service.release.mechanism import Integers
from ttp_service.shards.hub import Answers


@dataclass(frozen=True)
class _AtTheHub:
    ask: Exchange

    def noise(self, parts: int) -> float:
        return float(self.ask("noise", parts))

    def release(self, exact: Integers, parts: int) -> Floats:
        return np.asarray(self.ask("release", (exact, parts)))


def join_private(stored: AttributeSet, request: FitRequest, peers: Peers) -> PrivateSet:
    assert peers.exchange
    return PrivateSet.of(stored, request, _AtTheHub(peers.exchange))


def hub_answers(noising: Noising) -> Answers:
    return {
        "noise": lambda asked: noising.noise(asked[0]),
        "release": lambda asked: noising.release(np.sum([exact for exact, _ in asked], axis=0), asked[0][1]),
    }
