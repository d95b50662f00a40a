"""Intervals for a root mean square.

Estimation noise makes a root mean square too large on average, so a normal interval would never contain zero. These
use test inversion: they contain every true value that could plausibly have produced the estimate.
"""

import numpy as np

from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from shared.records import Floats

_STEPS = 400


def size_interval(drawn: Floats, weights: Floats, found: float | None = None) -> Interval:
    """Return the weighted root mean square of some values, corrected for their noise, with its 95% interval.

    `drawn` is (1 + draws, values). `found` is the estimate's mean square, if more rows gave that.

    A true size s would show as s² + 2 s l + q, where l is the error along the estimate and q its mean square.
    The interval holds each s for which what was found lies within the middle 95% of that.
    """
    estimate = drawn[ESTIMATE]
    errors = drawn[EACH_DRAW] - estimate
    mean_square = float(estimate**2 @ weights)
    observed = mean_square if found is None else found
    along = errors @ (weights * estimate) / np.sqrt(max(mean_square, 1e-300))
    squares = errors**2 @ weights

    sizes = np.linspace(0, np.sqrt(observed) + 2 * np.sqrt(squares.max()), _STEPS)
    # (sizes, draws)
    simulated = sizes[:, None] * (sizes[:, None] + 2 * along) + squares
    lowest, median, highest = np.quantile(simulated, [0.025, 0.5, 0.975], axis=1)

    def size_where(quantiles: Floats) -> float:
        """Return the true size at which these quantiles reach the observed mean square."""
        return float(np.interp(observed, np.maximum.accumulate(quantiles), sizes, left=0))

    # Where less was found than noise alone gives, the size is still known no better than its error.
    high = max(size_where(lowest), Z * float(along.std()))
    return {"estimate": size_where(median), "low": size_where(highest), "high": high}


def share_of_variance(size: Interval, variance: float) -> Interval | None:
    """Return size² / variance, at most 1, or None for a price that does not vary."""
    if variance > 1e-20:
        return {end: min(value**2 / variance, 1) for end, value in size.items()}
    return None
