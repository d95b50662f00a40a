"""An estimated keep probability, and how much its uncertainty matters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shared.messages import Noise
from shared.records import Floats
from ttp_service.numerics.channel import Channel
from ttp_service.numerics.released import rounded


@dataclass(frozen=True)
class NoiseEstimate:
    keep_probability: float
    low: float
    high: float
    identified: bool


def describe_noise(
    channel: Channel, estimate: NoiseEstimate | None, fair_at: Callable[[float], Floats], exposure: Floats
) -> Noise:
    """For an estimated π, refits at both ends of its interval to see how far the fair prices move."""
    known = Noise(keep_probability=channel.keep_probability, epsilon=channel.epsilon)
    if estimate is None:
        return known
    middle = fair_at(estimate.keep_probability)
    moves = np.abs([fair_at(keep) - middle for keep in (estimate.low, estimate.high)]) / abs(middle @ exposure)
    return Noise(
        keep_probability=known.keep_probability,
        epsilon=known.epsilon,
        identified=estimate.identified,
        interval=(estimate.low, estimate.high),
        mean_move=rounded(float((moves @ exposure).max())),
        largest_move=rounded(float(moves.max() * exposure.sum())),
    )
