"""The price error to expect at each ε, before any data is collected.

In one segment of the book, the claim rates of those who report each level s have Poisson errors and
equal Σ_d P(d given s) μ_d. Inverting that gives the errors of the μ_d, and so of the fair price. It is the
error of an unpooled fit; pooling makes best estimates somewhat better.
"""

from dataclasses import dataclass

import numpy as np

from shared.errors import InputError
from shared.records import Floats
from ttp_service.numerics.channel import Channel


@dataclass(frozen=True)
class Expectation:
    """Root mean square errors, as shares of the price."""

    epsilon: float | None
    keep_probability: float
    fair_price: float
    best_estimates: list[float]


def _covariance(channel: Channel, mix: Floats, claims: float) -> Floats:
    joint = channel.matrix * mix
    reported = joint.sum(axis=1)
    posterior = joint / reported[:, None]
    return np.linalg.inv(claims * posterior.T * reported @ posterior)


def expected_errors(
    policies: int,
    claim_rate: float,
    shares: list[float],
    epsilon: float | None,
    coefficients: int,
    proxy: float,
    dispersion: float,
) -> Expectation:
    """`proxy` is the share of the attribute's variance that the factors explain."""
    if len(shares) < 2 or min(shares) <= 0 or not abs(sum(shares) - 1) <= 0.005:
        raise InputError("Give at least two group shares, each above 0, that add up to 1.")
    if not (claim_rate > 0 and dispersion > 0 and 0 <= proxy < 1 and (epsilon is None or epsilon > 0)):
        raise InputError(
            "The claim rate, the dispersion and ε must be above 0, and the proxy strength from 0 to below 1."
        )
    book, levels = np.array(shares) / sum(shares), len(shares)
    keep = 1.0 if epsilon is None else Channel.keep_probability_of(levels, epsilon)
    channel = Channel.randomized_response(levels, keep)
    # Segments lean toward each group in turn, just enough to explain `proxy` of the variance.
    mixes = book + np.sqrt(proxy) * (np.eye(levels) - book)
    claims = policies * claim_rate / (coefficients * dispersion)
    covariance = np.average([_covariance(channel, mix, claims) for mix in mixes], axis=0, weights=book)
    return Expectation(epsilon, keep, float(np.sqrt(book @ covariance @ book)), np.sqrt(np.diag(covariance)).tolist())
