"""How far a fit can be trusted. Only summaries leave the TTP, never the other fits made here."""

from dataclasses import replace

import numpy as np

from shared.errors import RefusedFitError
from shared.heads.heads import Heads
from shared.messages import CrossCheck, Noise
from shared.options import FitOptions
from shared.records import Floats
from ttp_service.exact.estimation import Estimation
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel
from ttp_service.noise.noise_range import NoiseEstimate, describe_noise
from ttp_service.results.released import rounded

_COMPARED_ROWS = 1000
# The cross-check is a diagnostic, and its matrices grow with the square of this.
_LARGEST_CROSS_CHECK = 1500
_POSTERIOR_MEAN = FitOptions(estimator="posterior-mean")


def noise_of(fit: Estimation, estimate: NoiseEstimate | None) -> Noise:
    def fair_at(keep: float) -> Floats:
        # Linear posterior-mean heads: quick, and they exist even at the lowest π.
        other = replace(fit, channel=Channel.randomized_response(fit.sample.levels, keep), options=_POSTERIOR_MEAN)
        return other.shares @ other.cell_prices

    return describe_noise(fit.channel, estimate, fair_at, fit.sample.public.exposure)


def cross_check(fit: Estimation, errors: Floats | None, generator: np.random.Generator) -> CrossCheck | None:
    """Compares posterior-mean and corrected-risk. Only the first leans on a model of P(D given X̃)."""
    sample = fit.sample
    if errors is None or errors[0].size > _LARGEST_CROSS_CHECK:
        return None
    corrected_here = fit.options.estimator == "corrected-risk"
    options = _POSTERIOR_MEAN if corrected_here else FitOptions(estimator="corrected-risk", penalty=4)
    other = replace(fit, options=options)
    try:
        other_prices = other.cell_prices
        if not corrected_here:
            errors = other.coefficient_errors(generator)
    except RefusedFitError:
        return None
    assert errors is not None
    chosen = generator.choice(sample.cell, _COMPARED_ROWS, p=sample.v / sample.v.sum())
    fair = fit.shares @ fit.cell_prices[:, chosen]
    difference = fit.shares @ other_prices[:, chosen] - fair
    # The corrected risk is the noisier of the two, so its error bounds what chance can explain.
    slopes = sample.family.slope((fit.cell_prices if corrected_here else other_prices)[:, chosen])
    shifts = sample.cells.take(chosen).scores(errors.reshape(-1, errors.shape[-1])).reshape(*errors.shape[:2], -1)
    chance = np.einsum("k,kn,rkn->rn", fit.shares, slopes, shifts)
    found, expected = (rounded(float(np.sqrt(np.mean(x**2)) / abs(fair.mean())), 2) for x in (difference, chance))
    return CrossCheck(difference=found, expected=expected)


def corrected_deviance(held_out: Sample, channel: Channel, heads: Heads) -> float:
    """The mean deviance of μ(x̃, D) per unit of exposure, without bias and without D."""
    deviances = held_out.family.deviance(held_out.y, held_out.v, heads.prices(held_out.design))
    return rounded(float((channel.weights(held_out.reported) * deviances).sum() / (held_out.v @ held_out.matched)), 4)
