"""A whole fit on an exact set, from a decoded request to all that the insurer receives."""

import time
from dataclasses import dataclass, replace

import numpy as np

from shared.heads.heads import Heads
from shared.messages import Delivery, FitRequest, FitResult, ParityMetrics
from shared.options import check_can_use_names
from shared.parallel.blocks import Backend, on_threads
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats, Indices
from ttp_service.custody.attributes import AttributeSet
from ttp_service.exact import checks, crafted, guards
from ttp_service.exact.estimation import Estimation
from ttp_service.exact.estimators.noise_rate import estimate_noise
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.estimators.shares import share_covariance
from ttp_service.exact.measure import ExactMeasure
from ttp_service.exact.parity_curve import fit_parity_curve
from ttp_service.exact.statistics.groups import expected_cost_errors, group_means
from ttp_service.exact.statistics.proxies import proxy_effect_errors, proxy_strengths
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.noise.noise_range import NoiseEstimate
from ttp_service.residual.comparison import compare_with_residual
from ttp_service.residual.estimation import ResidualFit
from ttp_service.residual.evidence import residual_delivery
from ttp_service.results.delivery import check_size, checked_prices, deliver, level_warnings
from ttp_service.results.overlap import find_overlap
from ttp_service.results.released import draw_errors, redrawn
from ttp_service.settings import TtpSettings
from ttp_service.sums.rows import kept_apart


@dataclass(frozen=True)
class Joined:
    """All that a fit needs of an exact set."""

    levels: list[str]
    channel: Channel | None
    # Each row's person, and each person's stored level.
    person: Indices
    reported: Indices
    started: float

    @classmethod
    def of(cls, attributes: AttributeSet, request: FitRequest) -> "Joined":
        started = time.perf_counter()
        return cls(attributes.levels, attributes.channel, *attributes.join(request.pseudonyms), started)


@dataclass(frozen=True)
class _Cleared:
    """A request that has been joined to the set, and has passed the guards."""

    request: FitRequest
    levels: list[str]
    sample: Sample
    # None also where those rows are too few or too uneven for figures of their own.
    held_out: Sample | None
    measure: ExactMeasure
    clearance: guards.Clearance
    channel: Channel
    noise: NoiseEstimate | None

    @property
    def premiums(self) -> Floats:
        return self.request.premiums[:, ~self.request.held_out]

    def residual_fit(self, request: FitRequest, backend: Backend) -> ResidualFit:
        rows, tied = self.sample.public, self.clearance.tied
        return ResidualFit.measured(
            request, rows, self.channel, self.measure, tied=tied, excluded=self.clearance.excluded, backend=backend
        )

    def parity(self, shares: Floats, best_estimates: Floats) -> tuple[Heads, list[ParityMetrics]]:
        request = self.request
        rows = request.held_out if self.held_out else ~request.held_out
        unaware, fair = request.unaware[rows], shares @ best_estimates[:, rows]
        return fit_parity_curve(request, self.sample, self.channel, shares, self.held_out or self.sample, unaware, fair)


def _clear(request: FitRequest, attributes: Joined, settings: TtpSettings, peers: Peers) -> _Cleared:
    levels = attributes.levels
    check_size(request, len(levels))
    person, reported = attributes.person, attributes.reported
    classes = attributes.channel.classes if attributes.channel else None
    if classes:
        check_can_use_names(request.options, has_parity=request.parity is not None)
    # The guards count people by group, so for them a class stands for its likeliest one, with no known noise.
    guarded = np.append(classes.likeliest, MISSING).astype(np.int8)[reported] if classes else reported
    rows = request.y, request.v, guarded[person], person
    book = Sample(request.design, *rows, request.loss_family, len(levels), peers, kept_apart(request))
    sample = book.take(~request.held_out)
    held_out = book.take(request.held_out) if request.held_out.any() else None
    rules = crafted if request.options.estimator == "residual" else guards
    clearance = rules.check_fit(
        sample, None if classes else attributes.channel, request.premiums[:, request.fitted], settings
    )
    if request.as_priced:
        charged = request.as_charged(np.ones((1, 1)))
        y, v, prices = charged.y, charged.v, charged.prices
        rules.check_shown(replace(sample, y=y, v=v), np.vstack(prices), settings)
    if held_out and not guards.hides_individuals(held_out, request.unaware[request.held_out], settings):
        held_out = None
    channel, noise = attributes.channel, None
    if channel is None:
        noise = estimate_noise(sample, request.options, np.random.default_rng(request.seed))
        channel = Channel.randomized_response(len(levels), noise.keep_probability)
    measure = ExactMeasure(reported, len(levels), classes)
    return _Cleared(request, levels, sample, held_out, measure, clearance, channel, noise)


def _by_residual(job: _Cleared, started: float, secret: np.random.Generator, backend: Backend) -> Delivery:
    request = job.request
    fit = job.residual_fit(request, backend)
    tariff = fit.tariff
    seconds = time.perf_counter() - started
    held_out = job.held_out.public if job.held_out else None
    if request.parity is None:
        return residual_delivery(fit, held_out, job.levels, job.noise, job.measure, secret, seconds)
    parity, metrics = job.parity(fit.shares, tariff.prices(request.design, request.unaware))
    more = parity.prices(job.sample.design)
    delivery = residual_delivery(fit, held_out, job.levels, job.noise, job.measure, secret, seconds, more)
    result = delivery.result.model_copy(update={"parity": parity, "parity_metrics": metrics})
    return Delivery(result=result, prices=delivery.prices)


def _row_by_row(job: _Cleared, started: float, secret: np.random.Generator, backend: Backend) -> Delivery:
    request, sample, channel = job.request, job.sample, job.channel
    fit = Estimation(sample, channel, request.options, job.clearance.tied, job.premiums[0], request.seed, backend)
    if request.as_priced:
        fit = replace(fit, exposure=request.exposure)
    heads, shares = fit.heads, fit.shares
    if request.options.estimator == "corrected-risk":
        job.clearance.check_untied()
    seconds = time.perf_counter() - started

    fitted = fit.cell_prices.take(sample.cell, axis=1)
    best_estimates = checked_prices(heads, heads.prices(request.design) if request.held_out.any() else fitted)
    parity, parity_metrics = job.parity(shares, best_estimates) if request.parity else (None, [])
    charged = request.as_charged(fitted)
    y, v, columns = charged.y, charged.v, charged.prices
    columns += [parity.prices(sample.design)] if parity else []
    prior, errors = fit.classifier.probabilities, fit.coefficient_errors(secret)
    groups = group_means(replace(sample, y=y, v=v), channel, columns, secret)
    effect_errors = cost_errors = None
    if errors is not None:
        effect_errors = redrawn(proxy_effect_errors(sample, prior, shares, fit.cell_prices, errors), secret)
        cost_errors = redrawn(expected_cost_errors(sample, prior, fit.cell_prices, errors), secret)
    result = FitResult(
        estimator=request.options.estimator,
        levels=job.levels,
        heads=heads,
        shares=shares.tolist(),
        coefficient_errors=errors,
        share_errors=draw_errors(share_covariance(sample, channel, prior, shares), secret),
        noise=checks.noise_of(fit, job.noise),
        matched_percent=round(100 * float(sample.matched.mean())),
        groups=groups,
        proxy_strengths=proxy_strengths(sample, channel),
        proxy_effect_errors=effect_errors,
        cost_errors=cost_errors,
        overlap=find_overlap(sample.public, prior, shares),
        cross_check=checks.cross_check(fit, errors, secret),
        held_out_deviance=checks.corrected_deviance(job.held_out, channel, heads) if job.held_out else None,
        parity=parity,
        parity_metrics=parity_metrics,
        fit_seconds=round(seconds, 3),
        warnings=level_warnings(job.levels, groups.measurable, shares),
    )
    if request.flexible is not None:
        result = compare_with_residual(result, request, lambda plain: job.residual_fit(plain, backend), secret)
    return deliver(request, result, best_estimates)


def fit_exact(
    request: FitRequest,
    joined: Joined,
    settings: TtpSettings,
    secret: np.random.Generator,
    backend: Backend,
    peers: Peers = ALONE,
) -> Delivery:
    """`secret` must be unknown to the insurer, or the error draws would give the exact covariance.

    Only the residual estimator runs among several peers, with a known channel and without parity.
    """
    estimate = _by_residual if request.options.estimator == "residual" else _row_by_row
    return estimate(_clear(request, joined, settings, peers), joined.started, secret, backend)


def run_fit(
    request: FitRequest,
    attributes: AttributeSet,
    settings: TtpSettings,
    secret: np.random.Generator,
    backend: Backend = on_threads,
) -> Delivery:
    return fit_exact(request, Joined.of(attributes, request), settings, secret, backend)
