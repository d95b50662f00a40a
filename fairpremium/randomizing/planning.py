"""The price error to expect at each ε, before any data is collected.

In one segment of the book, the claim rates of those who report each level s have Poisson errors and
equal Σ_d P(d given s) μ_d. Inverting that gives the errors of the μ_d, and so of the fair price. It is the
error of an unpooled fit; pooling makes best estimates somewhat better, and much better under heavy noise.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

import numpy as np

from shared.errors import InputError, quoted, suggestion
from shared.records import Floats
from shared.tables.text import level_key
from ttp_service.custody.from_names import classes_of
from ttp_service.names.classifier import classifier_for
from ttp_service.names.spec import BuiltIn, NameClasses
from ttp_service.names.tables import built_in_tables
from ttp_service.noise.channel import Channel

# The share of people whose claims stay under the cap.
_UNCAPPED = 0.98
_POWER = 0.8


@dataclass(frozen=True)
class Expectation:
    """Root mean square errors, as shares of the price."""

    epsilon: float | None
    keep_probability: float
    fair_price: float
    best_estimates: list[float]
    release_epsilon: float | None = None


def epsilon_of_keeping(keep: float, levels: int) -> float:
    if levels < 2:
        raise InputError("Give at least two group shares.")
    return float(Channel.randomized_response(levels, keep).epsilon or np.inf)


def _release_noise(release_epsilon: float, claim_rate: float) -> float:
    """The privacy noise in one segment's claims by reported level, in units of one typical claim."""
    from scipy.stats import poisson

    from ttp_service.release.accounting import units_of
    from ttp_service.release.mechanism import GRID, noise_scale
    from ttp_service.residual.estimation import CLAIM_BUDGET_PERCENT
    from ttp_service.residual.whitening import INTERCEPT_SHARE
    from ttp_service.sums.measuring import WHOLE

    cap = max(float(poisson.ppf(_UNCAPPED, claim_rate)), 1) - min(claim_rate, 0.5)
    scale = noise_scale(units_of(release_epsilon) * CLAIM_BUDGET_PERCENT // WHOLE) / GRID
    return float(scale * cap / np.sqrt(1 - INTERCEPT_SHARE))


def _covariance(channel: Channel, mix: Floats, claims: float, noise: float) -> Floats:
    weights, reports = channel.outcomes
    claims_by_report = claims * reports @ mix
    # The segment's total is public, so the noise blurs only how it divides.
    variance = (weights * claims_by_report) @ weights.T + noise**2 * (np.eye(len(mix)) - 1 / len(mix))
    slopes = claims * channel.matrix * mix
    return np.linalg.inv(slopes.T @ np.linalg.solve(variance, slopes))


def name_classes(table: str, parts: list[str]) -> NameClasses:
    """Describe the classes that a built-in table makes of those `parts` that it has."""
    if table not in get_args(BuiltIn):
        raise InputError(f"There are no built-in tables {quoted(table)}; {suggestion(table, get_args(BuiltIn))}")
    tables = built_in_tables(table)
    usable = tuple(part for part in tables.by_part if part in parts)
    if not usable:
        raise InputError(f"The tables {quoted(table)} need first names.")
    return classifier_for(tables, usable).description()


def shares_by_level(text: str, levels: list[str]) -> list[float]:
    """Read shares such as "female=0.4,male=0.6", in the order of `levels`."""
    pairs = [each.partition("=") for each in text.split(",")]
    given = {level_key(level): share for level, _, share in pairs}
    with suppress(ValueError, KeyError):
        if len(pairs) == len(levels):
            return [float(given[level_key(level)]) for level in levels]
    example = ",".join(f"{level}={1 / len(levels):g}" for level in levels)
    raise InputError(f"With --names, --shares names each group once, such as {example}.")


def expected_errors(
    policies: int,
    claim_rate: float,
    shares: list[float],
    epsilon: float | None,
    coefficients: int,
    proxy: float,
    dispersion: float,
    release_epsilon: float | None = None,
    names: NameClasses | None = None,
) -> Expectation:
    """`proxy` is the share of the attribute's variance that the factors explain.

    With `names`, what is stored and randomized is the class of each person's names.
    """
    if len(shares) < 2 or min(shares) <= 0 or not abs(sum(shares) - 1) <= 0.005:
        raise InputError("Give at least two group shares, each above 0, that add up to 1.")
    if not (claim_rate > 0 and dispersion > 0 and 0 <= proxy < 1 and (epsilon is None or epsilon > 0)):
        raise InputError(
            "The claim rate, the dispersion and ε must be above 0, and the proxy strength from 0 to below 1."
        )
    book, levels = np.array(shares) / sum(shares), len(shares)
    stored_values = names.classes_per_stratum if names else levels
    keep = 1.0 if epsilon is None else Channel.keep_probability_of(stored_values, epsilon)
    channel = Channel.of_classes(classes_of(names, keep)) if names else Channel.randomized_response(levels, keep)
    # Segments lean toward each group in turn, just enough to explain `proxy` of the variance.
    mixes = book + np.sqrt(proxy) * (np.eye(levels) - book)
    claims = policies * claim_rate / (coefficients * dispersion)
    if release_epsilon is not None and not 0.01 <= release_epsilon <= 1000:
        raise InputError("The release ε must be from 0.01 to 1000.")
    noise = 0.0 if release_epsilon is None else _release_noise(release_epsilon, claim_rate)
    covariance = np.average([_covariance(channel, mix, claims, noise) for mix in mixes], axis=0, weights=book)
    return Expectation(
        epsilon, keep, float(np.sqrt(book @ covariance @ book)), np.sqrt(np.diag(covariance)).tolist(), release_epsilon
    )


def invitations_needed(
    claim_rate: float,
    shares: list[float],
    keep: float,
    proxy: float,
    dispersion: float,
    response_rate: float,
    tolerance: float,
) -> int:
    """Return how many people to invite, so that four times in five a fair tariff's gaps are within the tolerance.

    A gap sets the groups' claim ratio over the whole book against that within levels of the factors. If the first
    has the variance V, the second has V / (1 − proxy), and their difference V · proxy / (1 − proxy).
    """
    from scipy.stats import norm

    if not (0 < response_rate <= 1 and 0 < tolerance < 1 and proxy > 0):
        raise InputError(
            "The response rate and the tolerance are shares, such as 0.3, and the proxy strength is above 0."
        )
    book = np.array(shares) / sum(shares)
    for_one_person = _covariance(Channel.randomized_response(len(book), keep), book, claim_rate / dispersion, 0)
    # Each group is compared with the largest.
    contrasts = np.eye(len(book)) - np.eye(len(book))[book.argmax()]
    variance = np.diag(contrasts @ for_one_person @ contrasts.T).max() * proxy / (1 - proxy)
    comparisons = len(book) - 1
    standard_errors = norm.ppf(1 - 0.025 / comparisons) + norm.ppf(1 - (1 - _POWER) / 2)
    answers = variance * (standard_errors / tolerance) ** 2
    return int(float(f"{answers / response_rate:.2g}"))
