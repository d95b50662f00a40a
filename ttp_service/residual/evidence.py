"""From a residual fit to all that the insurer receives."""

from dataclasses import replace

import numpy as np

from shared.design.bands import with_bands
from shared.design.design import mixed
from shared.messages import Delivery, FitResult, GroupAudit, GroupMeans, GroupModel, Noise
from shared.records import Floats, Indices
from ttp_service import compatibility
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import NoiseEstimate, describe_noise
from ttp_service.residual.effect import Effect
from ttp_service.residual.estimation import EVIDENCE_PARTS, ResidualFit, membership_edges
from ttp_service.residual.group_audit import AuditSums, slope_errors
from ttp_service.residual.heads import Errors, LinearTariff
from ttp_service.residual.proxies import proxy_strengths
from ttp_service.residual.totals import chances_given_claims, group_figures, held_out_deviance
from ttp_service.results.delivery import checked_prices, deliver, level_warnings
from ttp_service.results.overlap import find_overlap
from ttp_service.results.released import redrawn
from ttp_service.sums.measuring import Measure
from ttp_service.sums.rows import Rows

_HELD_OUT_PARTS = 3
_MOST_ROWS_BY_GROUP = 1_500_000


def _across_noise_range(fit: ResidualFit, estimate: NoiseEstimate | None) -> dict[float, ResidualFit]:
    """The fit at an estimated keep probability, and at each end of its range."""
    if estimate is None:
        return {}
    ends = (estimate.low, estimate.high)
    fits = {keep: replace(fit, channel=Channel.randomized_response(fit.channel.levels, keep)) for keep in ends}
    return fits | {estimate.keep_probability: fit}


def _noise(fit: ResidualFit, estimate: NoiseEstimate | None, across: dict[float, ResidualFit]) -> Noise:
    def fair_at(keep: float) -> Floats:
        return across[keep].shares @ across[keep].tariff.prices(fit.rows.design, fit.unaware)

    return describe_noise(fit.channel, estimate, fair_at, fit.rows.v)


def _held_out(
    fit: ResidualFit, held_out: Rows, best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> float | None:
    """The chances only centre the sum, so the book's own mix of groups will do."""
    recorded = fit.rows.peers.total(fit.membership.recorded @ fit.rows.exposure) / fit.rows.all_exposure
    chances = np.repeat((fit.shares * recorded)[:, None], len(held_out.y), axis=1)
    return held_out_deviance(held_out, best_estimates, chances, fit.channel, measure, _HELD_OUT_PARTS, generator)


def _rows_by_group(fit: ResidualFit) -> Indices | slice:
    """The rows that figures by group come from: of a very large book, those of a random part of its people.

    They go by a hash of where each person's first row stands, so they are the same however the book is dealt out.
    """
    if (share := _MOST_ROWS_BY_GROUP / fit.rows.layout.rows) >= 1:
        return slice(None)
    request, person, positions = fit.request, fit.rows.person, fit.rows.peers.positions
    positions = (np.arange(len(request.y)) if positions is None else positions)[request.fitted]
    first = np.full(int(person.max()) + 1, np.iinfo(np.int64).max)
    np.minimum.at(first, person, positions)
    lots = mixed([first, np.broadcast_to(np.int64(request.seed), len(first))])
    return np.flatnonzero((lots < np.uint64(share * 2.0**64))[person])


def _groups(
    fit: ResidualFit,
    best_estimates: Floats,
    more_prices: Floats | None,
    measure: Measure,
    parts: int,
    generator: np.random.Generator,
) -> tuple[GroupMeans, int]:
    rows, some = fit.rows, _rows_by_group(fit)
    y, v, prices = fit.request.shown(best_estimates)
    shown = (y, *prices, *([] if more_prices is None else [more_prices]))
    columns = np.vstack([v[some], *(each[..., some] for each in shown), np.ones(len(v[some]))])
    columns[2:-1] *= columns[0]
    chances = chances_given_claims(rows, some, fit.membership, best_estimates[:, some])
    return group_figures(columns, rows.person[some], rows.peers, chances, fit.channel, measure, parts, generator)


def group_audits(
    effect: Effect, others: list[ResidualFit], best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> list[GroupAudit]:
    """Measure the audit's sum once, and solve it under the fit and under each of the `others`."""
    fit = effect.fit
    if fit.request.audit is None:
        return []
    sums = AuditSums.measured(fit, _rows_by_group(fit), best_estimates, measure, generator)
    whole_prices = fit.request.shown(best_estimates)[2][0]
    errors = redrawn(slope_errors(effect, whole_prices), generator)
    return [each.solved(whole_prices, errors, generator) for each in (sums, *map(sums.under, others))]


def _group_model(fit: ResidualFit, errors: Errors) -> GroupModel | None:
    if not fit.request.is_audited:
        return None
    edges = membership_edges(fit.request, fit.rows)
    logits = np.concatenate([fit.membership.logits(fit.membership.solution.coefficients)[None], errors.logits])
    return GroupModel(band_edges=edges, logits=logits[..., : with_bands(fit.rows.design.take(slice(1)), edges).width])


def _linear_heads(fit: ResidualFit, errors: Errors, claim_errors: Floats) -> Floats | None:
    request = fit.request
    if request.options.heads != "boosted" or not (request.is_audited or request.release_sharing[0] > 1):
        return None
    linear = LinearTariff.fit(fit.rows, fit.membership, fit.differences, fit.backend)
    return np.concatenate(
        [linear.heads.members[0].layers[0][None], linear.attribute_errors(errors) + claim_errors[:, None]]
    )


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
    """`held_out` is None where no figure may be given for those rows. `more_prices` get group means too."""
    request, tariff, rows = fit.request, fit.tariff, fit.rows
    parts = EVIDENCE_PARTS - (_HELD_OUT_PARTS if held_out else 0)
    best_estimates = checked_prices(tariff.heads, tariff.prices(request.design, request.premiums[0]), rows.peers)
    groups, matched_percent = _groups(fit, best_estimates[:, request.fitted], more_prices, measure, parts, generator)
    effect = Effect(fit, fit.errors(generator))
    effect_errors = redrawn(effect.group_errors, generator)
    claim_errors = tariff.claim_errors(generator)
    cost_errors, fair_errors = (redrawn(each, generator) for each in effect.mean_errors(claim_errors))
    across = _across_noise_range(fit, noise)
    at_ends = [other for other in across.values() if other is not fit]
    warnings = level_warnings(levels, groups.measurable, fit.shares) + compatibility.warnings_for_insurer(request)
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
        overlap=find_overlap(rows, fit.membership.groups, fit.shares),
        cross_check=None,
        held_out_deviance=held_out
        and _held_out(fit, held_out, best_estimates[:, request.held_out], measure, generator),
        parity=None,
        parity_metrics=[],
        fit_seconds=round(fit_seconds, 3),
        warnings=warnings,
        group_audits=group_audits(effect, at_ends, best_estimates[:, request.fitted], measure, generator),
    )
    return deliver(request, result, best_estimates, rows.peers)
