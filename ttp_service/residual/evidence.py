"""From a residual fit to all that the insurer receives."""

from dataclasses import replace

import numpy as np

from shared.messages import Delivery, FitResult, Noise
from shared.records import Floats
from ttp_service.numerics.channel import Channel
from ttp_service.numerics.delivery import checked_prices, deliver, level_warnings
from ttp_service.numerics.measuring import Measure
from ttp_service.numerics.noise_range import NoiseEstimate, describe_noise
from ttp_service.numerics.overlap import find_overlap
from ttp_service.numerics.released import draw_errors
from ttp_service.numerics.rows import Rows
from ttp_service.residual.effect import Effect
from ttp_service.residual.estimation import EVIDENCE_PARTS, ResidualFit
from ttp_service.residual.proxies import proxy_strengths
from ttp_service.residual.totals import group_figures, held_out_deviance

_HELD_OUT_PARTS = 3


def _noise(fit: ResidualFit, estimate: NoiseEstimate | None) -> Noise:
    def fair_at(keep: float) -> Floats:
        other = replace(fit, channel=Channel.randomized_response(fit.channel.levels, keep))
        return other.shares @ other.tariff.prices(fit.rows.design, fit.unaware)

    return describe_noise(fit.channel, estimate, fair_at, fit.rows.v)


def _held_out(
    fit: ResidualFit, held_out: Rows, best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> float | None:
    """The chances only centre the sum, so the book's own mix of groups will do."""
    recorded = fit.membership.recorded @ fit.rows.exposure / fit.rows.v.sum()
    chances = np.repeat((fit.shares * recorded)[:, None], len(held_out.y), axis=1)
    return held_out_deviance(held_out, best_estimates, chances, fit.channel, measure, _HELD_OUT_PARTS, generator)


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
    best_estimates = checked_prices(tariff.heads, tariff.prices(request.design, request.premiums[0]))
    fitted = ~request.held_out
    prices = [best_estimates[:, fitted], request.premiums[:, fitted], *([] if more_prices is None else [more_prices])]
    parts = EVIDENCE_PARTS - (_HELD_OUT_PARTS if held_out else 0)
    groups, matched_percent = group_figures(rows, fit.membership, prices, measure, parts, generator)
    effect = Effect(fit, fit.errors(generator))
    # Drawn afresh: paired with the released draws, these would solve for p.
    effect_errors = draw_errors(effect.group_errors.T @ effect.group_errors / len(effect.group_errors), generator)
    result = FitResult(
        estimator="residual",
        levels=levels,
        heads=tariff.heads,
        split=tariff.split,
        shares=fit.shares.tolist(),
        coefficient_errors=effect.head_errors + tariff.claim_errors(generator),
        logit_errors=effect.errors.logits[..., : rows.design.width] if tariff.split else None,
        share_errors=effect.share_errors,
        noise=_noise(fit, noise),
        matched_percent=matched_percent,
        groups=groups,
        proxy_strengths=proxy_strengths(effect),
        proxy_effect=effect.summary(),
        proxy_effect_errors=effect_errors,
        overlap=find_overlap(rows, fit.membership.groups, fit.shares),
        cross_check=None,
        held_out_deviance=held_out and _held_out(fit, held_out, best_estimates[:, ~fitted], measure, generator),
        parity=None,
        parity_metrics=[],
        fit_seconds=round(fit_seconds, 3),
        warnings=level_warnings(levels, groups.measurable, fit.shares),
    )
    return deliver(request, result, best_estimates)
