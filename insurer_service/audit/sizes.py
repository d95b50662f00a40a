"""Intervals for a root mean square. Noise can only inflate one, so a normal interval would never hold zero."""

import numpy as np

from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from shared.records import Floats

_STEPS = 400


def size_interval(drawn: Floats, weights: Floats, found: float | None = None) -> Interval:
    """`drawn` is (1 + draws, values), the estimate first. `found` is its mean square, if more rows gave that.

    A true size s would show as s² + 2 s l + q, where l is the error along the estimate and q its mean square.
    The interval holds each s for which what was found lies within the middle 95% of that.
    """
    errors, own = drawn[1:] - drawn[0], float(drawn[0] ** 2 @ weights)
    found = own if found is None else found
    along, squares = errors @ (weights * drawn[0]) / np.sqrt(max(own, 1e-300)), errors**2 @ weights
    sizes = np.linspace(0, np.sqrt(found) + 2 * np.sqrt(squares.max()), _STEPS)
    lowest, middle, highest = np.quantile(
        sizes[:, None] * (sizes[:, None] + 2 * along) + squares, [0.025, 0.5, 0.975], axis=1
    )

    def reaching(curve: Floats) -> float:
        return float(np.interp(found, np.maximum.accumulate(curve), sizes, left=0))

    # Where less was found than noise alone gives, the size is still known no better than its error.
    high = max(reaching(lowest), Z * float(along.std()))
    return {"estimate": reaching(middle), "low": reaching(highest), "high": high}


def share_of_variance(size: Interval, variance: float) -> Interval | None:
    """None for a price that does not vary."""
    return {key: min(value**2 / variance, 1) for key, value in size.items()} if variance > 1e-20 else None
