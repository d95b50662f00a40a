"""An estimated keep probability, and how much its uncertainty matters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from shared.messages import Noise
from shared.records import Floats
from ttp_service.noise.channel import Channel
from ttp_service.results.released import rounded

# Half the 95% point of χ² with one degree of freedom.
_CUTOFF = 1.92
_WIDEST_IDENTIFIED = 0.1
_ANCHOR_CERTAINTY = 0.95
_ANCHOR_SHARE = 0.005


def _lowest(levels: int) -> float:
    """Nearer to 1/K than this, the correction amplifies noise beyond use."""
    return 1 / levels + 0.05


@dataclass(frozen=True)
class NoiseEstimate:
    keep_probability: float
    low: float
    high: float
    identified: bool


def search_profile(
    profile: Callable[[float], float], certainties: Callable[[float], tuple[Floats, Floats]], levels: int, width: int
) -> NoiseEstimate:
    """At each π, `profile` is minus the log-likelihood, and `certainties` each cell's largest p and its rows."""
    from scipy.optimize import brentq, minimize_scalar

    loss, lowest = cache(profile), _lowest(levels)
    grid: list[float] = []
    for keep in np.linspace(1, lowest, 12).tolist():
        grid.append(keep)
        if loss(keep) > min(map(loss, grid)) + 100:
            break
    index = int(np.argmin([loss(keep) for keep in grid]))
    bounds = (grid[min(index + 1, len(grid) - 1)], grid[max(index - 1, 0)])
    refined = float(minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 5e-4}).x)
    best = min(refined, grid[index], key=loss)

    def edge(inside: float, outside: float, level: float) -> float:
        if loss(outside) <= level:
            return outside
        return float(brentq(lambda keep: loss(keep) - level, inside, outside, xtol=5e-4))

    low, high = (edge(best, end, loss(best) + _CUTOFF) for end in (grid[-1], 1.0))
    # π also bends the link, and a bent link gains some likelihood by chance, more with more columns.
    beyond_chance = loss(1.0) - loss(best) > 8 + 2 * np.sqrt(width * (levels - 1))
    certainty, rows = certainties(best)
    has_anchors = rows @ (certainty > _ANCHOR_CERTAINTY) >= _ANCHOR_SHARE * rows.sum()
    if high - low <= _WIDEST_IDENTIFIED and has_anchors and (beyond_chance or high == 1):
        return NoiseEstimate(best, low, high, identified=True)
    low = edge(best, grid[-1], loss(1.0) + _CUTOFF)
    # The likelihood's peak is arbitrary here, and tends to the low end, which does the most harm.
    return NoiseEstimate((low + 1) / 2, low, 1.0, identified=False)


def with_margin(found: NoiseEstimate, keep: float, levels: int) -> NoiseEstimate:
    """The estimate, with the keep probability that the fit will use."""
    keep = round(min(max(keep, _lowest(levels)), 1.0), 4)
    return NoiseEstimate(keep, round(min(found.low, keep), 4), round(max(found.high, keep), 4), found.identified)


def describe_noise(
    channel: Channel, estimate: NoiseEstimate | None, fair_at: Callable[[float], Floats], exposure: Floats
) -> Noise:
    """For an estimated π, refits at both ends of its interval to see how far the fair prices move."""
    if channel.classes:
        # What was randomized is the class, among those of its stratum.
        stored = Channel.randomized_response(channel.classes.chances.shape[1], channel.classes.keep_probability)
        return Noise(keep_probability=stored.keep_probability, epsilon=stored.epsilon, is_uniform=True)
    known = Noise(keep_probability=channel.keep_probability, epsilon=channel.epsilon, is_uniform=channel.is_uniform)
    if estimate is None:
        return known
    middle = fair_at(estimate.keep_probability)
    moves = np.abs([fair_at(keep) - middle for keep in (estimate.low, estimate.high)]) / abs(middle @ exposure)
    return Noise(
        keep_probability=known.keep_probability,
        epsilon=known.epsilon,
        is_uniform=known.is_uniform,
        identified=estimate.identified,
        interval=(estimate.low, estimate.high),
        mean_move=rounded(float((moves @ exposure).max())),
        largest_move=rounded(float(moves.max() * exposure.sum())),
    )
