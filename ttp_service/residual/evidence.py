"""Assembles all that the insurer receives from a residual fit. Start at `residual_delivery`."""

from dataclasses import replace

import numpy as np

from shared.design.bands import with_bands
from shared.design.design import mixed
from shared.messages import Delivery, FitResult, GroupAudit, GroupModel, Noise
from shared.records import Floats, Indices
from ttp_service import compatibility
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import NoiseEstimate, describe_noise
from ttp_service.residual.audit_sums import AuditSums
from ttp_service.residual.by_group import EXPOSURE, PRICES, GroupFigures, group_figures, held_out_deviance
from ttp_service.residual.effect import Effect
from ttp_service.residual.estimation import EVIDENCE_BUDGET_PERCENT, ResidualFit, membership_edges
from ttp_service.residual.group_audit import slope_errors, solve_audit
from ttp_service.residual.heads import Errors, LinearTariff
from ttp_service.residual.inferred import WEIGHTED_BUDGET_PERCENT, misfits, name_inference, weighted_totals
from ttp_service.residual.proxies import proxy_strengths
from ttp_service.residual.territory_mix import territory_mix
from ttp_service.residual.totals import chances_given_claims
from ttp_service.results.delivery import checked_prices, deliver, level_warnings
from ttp_service.results.overlap import find_overlap
from ttp_service.results.released import redrawn
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows

_HELD_OUT_BUDGET_PERCENT = 3
_MOST_ROWS_BY_GROUP = 1_500_000


def _across_noise_range(fit: ResidualFit, estimate: NoiseEstimate | None) -> dict[float, ResidualFit]:
    """Return the fit at an estimated keep probability and at each end of its range, or nothing if it is known."""
    if estimate is None:
        return {}
    fits = {}
    for keep in (estimate.low, estimate.high):
        fits[keep] = replace(fit, channel=Channel.randomized_response(fit.channel.levels, keep))
    fits[estimate.keep_probability] = fit
    return fits


def _noise(fit: ResidualFit, estimate: NoiseEstimate | None, across: dict[float, ResidualFit]) -> Noise:
    """Describe the randomization, and how far the fair prices move across the range of an estimated one."""

    def fair_at(keep: float) -> Floats:
        return across[keep].shares @ across[keep].tariff.prices(fit.rows.design, fit.unaware)

    return describe_noise(fit.channel, estimate, fair_at, fit.rows.v)


def _held_out(
    fit: ResidualFit, held_out: Rows, best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> float | None:
    """Measure the deviance of the held-out claims."""
    # The chances only centre the sum, so the book's overall mix of groups will do.
    matched_share = fit.rows.peers.total(fit.membership.record_chances @ fit.rows.exposure) / fit.rows.all_exposure
    chances = np.repeat((fit.shares * matched_share)[:, None], len(held_out.y), axis=1)
    return held_out_deviance(
        held_out, best_estimates, chances, fit.channel, measure, _HELD_OUT_BUDGET_PERCENT, generator
    )


def _rows_by_group(fit: ResidualFit) -> Indices | slice:
    """Choose the rows that figures by group come from: all, or in a very large book those of a random part of people.

    They go by a hash of where each person's first row stands, so they are the same however the book is dealt out.
    """
    share = _MOST_ROWS_BY_GROUP / fit.rows.layout.rows
    if share >= 1:
        return slice(None)
    request, person = fit.request, fit.rows.person
    positions = fit.rows.peers.positions
    if positions is None:
        positions = np.arange(len(request.y))
    positions = positions[request.fitted]
    first_rows = np.full(int(person.max()) + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_rows, person, positions)
    hashes = mixed([first_rows, np.broadcast_to(np.int64(request.seed), len(first_rows))])
    is_chosen = hashes < np.uint64(share * 2.0**64)
    return np.flatnonzero(is_chosen[person])


def _groups(
    fit: ResidualFit,
    best_estimates: Floats,
    more_prices: Floats | None,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> GroupFigures:
    """Measure each group's mean claims and prices."""
    rows, subset = fit.rows, _rows_by_group(fit)
    charged = fit.request.as_charged(best_estimates)
    y, v, prices = charged.y, charged.v, charged.prices
    amounts = [y, *prices]
    if more_prices is not None:
        amounts.append(more_prices)
    columns = np.vstack([v[subset], *(each[..., subset] for each in amounts), np.ones(len(v[subset]))])
    columns[PRICES] *= columns[EXPOSURE]
    chances = chances_given_claims(rows, subset, fit.membership, best_estimates[:, subset])
    return group_figures(columns, rows.person[subset], rows.peers, chances, fit.channel, measure, parts, generator)


def _whole_best_estimates(fit: ResidualFit, best_estimates: Floats) -> Floats:
    """Return the best estimates of the whole price: for the frequency of a whole premium, times the severity."""
    return fit.request.as_charged(best_estimates).best_estimates


def group_audits(
    effect: Effect, others: list[ResidualFit], best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> list[GroupAudit]:
    """Measure the audit's sum once, and solve it under the fit and under each of the `others`."""
    fit = effect.fit
    if fit.request.audit is None:
        return []
    sums = AuditSums.measured(fit, _rows_by_group(fit), best_estimates, measure, generator)
    whole_prices = _whole_best_estimates(fit, best_estimates)
    errors = redrawn(slope_errors(effect, whole_prices), generator)
    readings = [sums] + [sums.under(other) for other in others]
    return [solve_audit(reading, whole_prices, errors, generator) for reading in readings]


def _group_model(fit: ResidualFit, errors: Errors) -> GroupModel | None:
    """Return the model of p and draws of its errors, which only an audit needs."""
    if not fit.request.is_audited:
        return None
    edges = membership_edges(fit.request, fit.rows)
    estimate = fit.membership.logits(fit.membership.solution.coefficients)
    logits = np.concatenate([estimate[None], errors.logits])
    # Bands that were added to estimate the keep probability come last, and are no part of p.
    width = with_bands(fit.rows.design.take(slice(1)), edges).width
    return GroupModel(band_edges=edges, logits=logits[..., :width])


def _linear_heads(fit: ResidualFit, errors: Errors, claim_errors: Floats) -> Floats | None:
    """Return linear heads and then draws of their errors, if boosted heads are audited or part of a whole premium."""
    request = fit.request
    sharing_fits, _ = request.release_sharing
    if request.options.heads != "boosted" or not (request.is_audited or sharing_fits > 1):
        return None
    linear = LinearTariff.fit(fit.rows, fit.membership, fit.differences, fit.backend)
    estimate = linear.heads.linear_coefficients
    head_errors = linear.attribute_errors(errors) + claim_errors[:, None]
    return np.concatenate([estimate[None], head_errors])


def residual_delivery(
    fit: ResidualFit,
    held_out: Rows | None,
    levels: list[str],
    noise: NoiseEstimate | None,
    measure: Measure,
    generator: np.random.Generator,
    fit_seconds: float,
    more_prices: Floats | None = None,
) -> Delivery:
    """Measure the evidence for a fit, and return it together with the tariff.

    `held_out` is None where no figure may be given for those rows. `more_prices` get group means too.
    """
    request, tariff, rows = fit.request, fit.tariff, fit.rows
    parts = EVIDENCE_BUDGET_PERCENT - (_HELD_OUT_BUDGET_PERCENT if held_out else 0)
    parts -= WEIGHTED_BUDGET_PERCENT if fit.channel.classes and request.audit else 0
    best_estimates = checked_prices(tariff.heads, tariff.prices(request.design, request.unaware), rows.peers)
    groups, matched_percent = _groups(fit, best_estimates[:, request.fitted], more_prices, measure, parts, generator)
    effect = Effect(fit, fit.errors(generator))
    effect_errors = redrawn(effect.group_errors, generator)
    claim_errors = tariff.claim_errors(request.draws, generator)
    mean_errors = effect.mean_errors(claim_errors)
    cost_errors = redrawn(mean_errors.cost, generator)
    fair_errors = redrawn(mean_errors.fair_price, generator)
    across = _across_noise_range(fit, noise)
    at_ends = [other for other in across.values() if other is not fit]
    warnings = level_warnings(levels, groups.measurable, fit.shares) + compatibility.warnings_for_insurer(request)
    warnings += compatibility.warnings_of_names(fit.channel)
    deviance = held_out and _held_out(fit, held_out, best_estimates[:, request.held_out], measure, generator)
    fitted, under_misfits = best_estimates[:, request.fitted], misfits(fit)
    audits = group_audits(effect, at_ends + under_misfits, fitted, measure, generator)
    weighted = weighted_totals(fit, _rows_by_group(fit), fitted, measure, generator)
    result = FitResult(
        estimator="residual",
        levels=levels,
        heads=tariff.heads,
        split=tariff.split,
        shares=fit.shares.tolist(),
        coefficient_errors=effect.head_errors + (0 if tariff.split else claim_errors[:, None]),
        claim_errors=claim_errors,
        cost_errors=cost_errors,
        group_model=_group_model(fit, effect.errors),
        linear_heads=_linear_heads(fit, effect.errors, claim_errors),
        fair_errors=fair_errors,
        logit_errors=effect.errors.logits[..., : rows.design.width] if tariff.split else None,
        share_errors=effect.share_errors,
        noise=_noise(fit, noise, across),
        matched_percent=matched_percent,
        groups=groups,
        proxy_strengths=proxy_strengths(effect),
        proxy_effect=effect.summary(),
        proxy_effect_errors=effect_errors,
        overlap=find_overlap(rows, fit.membership.propensities, fit.shares),
        cross_check=None,
        held_out_deviance=deviance,
        parity=None,
        parity_metrics=[],
        fit_seconds=round(fit_seconds, 3),
        warnings=warnings,
        group_audits=audits[: 1 + len(at_ends)],
        names=name_inference(fit, under_misfits, audits[1 + len(at_ends) :], weighted),
        territory_mix=territory_mix(fit),
    )
    return deliver(request, result, best_estimates, rows.peers)
