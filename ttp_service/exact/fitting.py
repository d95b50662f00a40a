"""A whole fit, from a decoded request and an attribute set to all that the insurer receives."""

import time

import numpy as np

from shared import limits
from shared.errors import RefusedFitError, listing, quoted
from shared.messages import Delivery, FitRequest, FitResult, ParityMetrics, Prices
from shared.modelling.blocks import Backend, on_threads
from shared.modelling.heads import Heads
from shared.modelling.pricing import Mixing
from shared.records import Floats
from shared.security.pseudonyms import people
from ttp_service.custody.attributes import AttributeSet
from ttp_service.exact import checks, guards
from ttp_service.exact.estimation import Estimation
from ttp_service.exact.estimators.noise_rate import estimate_noise
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.estimators.shares import share_covariance
from ttp_service.exact.parity_curve import fit_parity_curve
from ttp_service.exact.statistics.groups import group_means
from ttp_service.exact.statistics.proxies import find_overlap, proxy_effect_errors, proxy_strengths
from ttp_service.numerics.channel import Channel
from ttp_service.numerics.released import draw_errors
from ttp_service.settings import TtpSettings


def join(request: FitRequest, attributes: AttributeSet) -> Sample:
    first, person = people(request.pseudonyms)
    reported = attributes.reports_of(request.pseudonyms[first])[person]
    return Sample(request.design, request.y, request.v, reported, person, request.loss_family, len(attributes.levels))


def _checked_prices(heads: Heads, best_estimates: Floats) -> Floats:
    if not np.isfinite(best_estimates).all() or (heads.link != "identity" and best_estimates.min() <= 0):
        raise RefusedFitError(
            "The fit gives some policies no finite, positive price. Band the numbers that have outliers."
        )
    return best_estimates


def _warnings(levels: list[str], measurable: list[bool], shares: Floats) -> list[str]:
    faint = [level for level, seen in zip(levels, measurable, strict=True) if not seen]
    absent = [level for level, share in zip(levels, shares, strict=True) if share == 0]
    warnings = []
    if faint:
        warnings.append(
            f"At this noise there are too few people in {listing(map(quoted, faint))} to measure. The best estimates "
            "for them are weak, and the report gives them no group figures."
        )
    if absent:
        warnings.append(f"The estimated share of {listing(map(quoted, absent))} is zero, so it has no weight in P*.")
    return warnings


def run_fit(
    request: FitRequest,
    attributes: AttributeSet,
    settings: TtpSettings,
    secret: np.random.Generator,
    backend: Backend = on_threads,
) -> Delivery:
    """`secret` must be unknown to the insurer, or the error draws would give the exact covariance."""
    started = time.perf_counter()
    if (size := len(attributes.levels) * request.design.width) > limits.COEFFICIENTS:
        raise RefusedFitError(f"The heads would have {size:,} coefficients; the limit is {limits.COEFFICIENTS:,}.")
    book = join(request, attributes)
    sample = book.take(~request.held_out)
    held_out = book.take(request.held_out) if request.held_out.any() else None
    premiums = request.premiums[:, ~request.held_out] if held_out else request.premiums
    clearance = guards.check_fit(sample, attributes.channel, settings)
    for premium in premiums:
        guards.check_spread(sample, premium, "premiums", settings)
    if held_out:
        guards.check_held_out(held_out, request.premiums[0, request.held_out], settings)

    channel, noise = attributes.channel, None
    if channel is None:
        noise = estimate_noise(sample, request.options, np.random.default_rng(request.seed))
        channel = Channel.randomized_response(sample.levels, noise.keep_probability)
    fit = Estimation(sample, channel, request.options, clearance.tied, premiums[0], request.seed, backend)
    heads, shares = fit.heads, fit.shares
    if request.options.estimator == "corrected-risk":
        clearance.check_untied()
    fit_seconds = time.perf_counter() - started

    fitted = fit.cell_prices.take(sample.cell, axis=1)
    best_estimates = _checked_prices(heads, heads.prices(book.design) if held_out else fitted)
    columns, parity, parity_metrics = [fitted, premiums], None, list[ParityMetrics]()
    if request.parity:
        unaware = request.premiums[0, request.held_out] if held_out else premiums[0]
        parity, parity_metrics = fit_parity_curve(request, fit, held_out or sample, unaware)
        columns.append(parity.prices(sample.design))
    prior, errors = fit.classifier.probabilities, fit.coefficient_errors(secret)
    groups = group_means(sample, channel, columns, secret)
    effect_errors = None
    if errors is not None:
        # Drawn afresh: paired with the released draws, these would solve for the classifier.
        paired = proxy_effect_errors(sample, prior, shares, fit.cell_prices, errors)
        effect_errors = draw_errors(paired.T @ paired / len(paired), secret)
    result = FitResult(
        levels=attributes.levels,
        heads=heads,
        shares=shares.tolist(),
        coefficient_errors=errors,
        share_errors=draw_errors(share_covariance(sample, channel, prior, shares), secret),
        noise=checks.describe_noise(fit, noise),
        matched_percent=round(100 * float(sample.matched.mean())),
        groups=groups,
        proxy_strengths=proxy_strengths(sample, channel),
        proxy_effect_errors=effect_errors,
        overlap=find_overlap(sample, prior, shares),
        cross_check=checks.cross_check(fit, errors, secret),
        held_out_deviance=checks.corrected_deviance(held_out, channel, heads) if held_out else None,
        parity=parity,
        parity_metrics=parity_metrics,
        fit_seconds=round(fit_seconds, 3),
        warnings=_warnings(attributes.levels, groups.measurable, shares),
    )
    fair = Mixing(distribution=result.shares).fair(best_estimates)
    return Delivery(result=result, prices=Prices(best_estimates=best_estimates, fair=fair))
