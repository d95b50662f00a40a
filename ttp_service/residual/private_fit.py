"""A whole fit from *measure* alone, as a private set needs it. Each refusal rests on public rows or on noisy sums."""

import time

import numpy as np

from shared.errors import RefusedFitError
from shared.messages import Delivery, FitRequest
from shared.parallel.blocks import Backend, on_threads
from shared.parallel.peers import ALONE, Peers
from shared.records import Indices
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import with_margin
from ttp_service.residual.estimation import MEMBERSHIP_BUDGET_PERCENT, ResidualFit, membership_layout
from ttp_service.residual.evidence import residual_delivery
from ttp_service.residual.membership import matched_share, measure_membership
from ttp_service.residual.moments import Sums
from ttp_service.residual.noise_rate import estimate_keep_probability, measure_with_certainty
from ttp_service.results.delivery import check_size
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows

# Of the first sum's parts, where the keep probability is unknown.
_ROUGH_BUDGET_PERCENT = 7
# A factor that explains this share of the attribute's variance is a copy of it.
_COPY = 0.9
# The matched share is taken to lie within this many standard deviations of the privacy noise.
_NOISE_MARGIN = 3


def _check_public(rows: Rows, min_people: int) -> None:
    """Refuse a book that cannot be fitted, before any budget is spent."""
    if rows.people < min_people:
        raise RefusedFitError(
            f"The TTP refused the fit: the book is too small: at least {min_people} different people with exposure "
            "are needed."
        )
    lowest, highest = rows.peers.extremes(rows.y / rows.v)
    if highest - lowest <= 1e-12 * highest or (rows.family.link == "logit" and rows.totals.rate >= 1):
        raise RefusedFitError("The TTP refused the fit: the policies have no claims, or all have the same.")
    # This raises if the factors cannot be fitted at all.
    assert rows.pooled.size


def _check_matched(first: Sums, people: int, min_people: int) -> None:
    """Refuse the fit if the noisy first sum shows that too few people have a record."""
    share, noise = matched_share(first)
    margin = _NOISE_MARGIN * noise
    may_be_none = share < min(margin, 1 - margin)
    most_matched = (share + margin) * people
    if may_be_none or most_matched < min_people:
        raise RefusedFitError(
            "The TTP refused the fit: as far as the noise lets it tell, the book has no ids in common with the "
            f"attribute set, or too few: at least {min_people} different people must match. Check that both files use "
            "the same id column. The fit's ε is spent."
        )


def _check_copies(request: FitRequest, strengths: list[float]) -> None:
    """Refuse the fit if a rating factor gives the attribute away."""
    design = request.design
    factor_columns = [*design.number_columns[:, None], *design.level_columns]
    for columns, strength in zip(factor_columns, strengths, strict=True):
        if strength >= _COPY:
            raise RefusedFitError(
                "The TTP refused the fit: a rating factor is the sensitive attribute itself, or a copy of it. "
                "Drop it from features. The fit's ε is spent.",
                columns,
            )


def fit_private(
    request: FitRequest,
    person: Indices,
    levels: list[str],
    channel: Channel | None,
    measure: Measure,
    min_people: int,
    backend: Backend = on_threads,
    peers: Peers = ALONE,
    *,
    within_levels: bool = True,
) -> Delivery:
    """Fit the residual estimator, and return all that the insurer receives.

    `channel` is None where the keep probability is unknown, which is not possible among several peers. `within_levels`
    is false only to replay draws of format 2.
    """
    started = time.perf_counter()
    check_size(request, len(levels))
    if not within_levels and request.design.large_factor is not None:
        # Format 2 measured a large factor in other coordinates.
        raise RefusedFitError("Another version of the TTP made this fit. Change the spec's seed to make a new one.")
    rows = Rows.of(request, person, request.fitted, peers)
    held_out = Rows.of(request, person, request.held_out, peers)
    _check_public(rows, min_people)

    first_parts = MEMBERSHIP_BUDGET_PERCENT if channel else _ROUGH_BUDGET_PERCENT
    first = measure_membership(membership_layout(request, rows), rows.v, measure, first_parts)
    noise = None
    if channel is None:
        first = measure_with_certainty(
            first, rows.v, measure, MEMBERSHIP_BUDGET_PERCENT - _ROUGH_BUDGET_PERCENT, backend
        )
    _check_matched(first, rows.people, min_people)
    if channel is None:
        populations = len(request.territory.log_shares) if request.territory else 0
        found = estimate_keep_probability(first, rows.design.width + populations, backend)
        noise = with_margin(found, found.keep_probability + request.options.noise_margin, len(levels))
        channel = Channel.randomized_response(len(levels), noise.keep_probability)
    fit = ResidualFit.measured(
        request, rows, channel, measure, first=first, backend=backend, within_levels=within_levels
    )
    # The fit is lazy, and asking for its tariff here gets it timed.
    assert fit.tariff
    seconds = time.perf_counter() - started
    # The draws' covariance is public here, so they need no secret, and a repeat gets the same ones.
    generator = np.random.default_rng(request.seed)
    reportable = held_out if held_out.people >= min_people else None
    delivery = residual_delivery(fit, reportable, levels, noise, measure, generator, seconds)
    _check_copies(request, delivery.result.proxy_strengths)
    return delivery
