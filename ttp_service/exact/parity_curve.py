"""The parity price, and the curve of accuracy against parity over λ."""

from dataclasses import asdict

import numpy as np

from shared.heads.heads import Heads
from shared.messages import FitRequest, ParityMetrics
from shared.records import Floats
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.statistics.parity_metrics import measure_parity
from ttp_service.noise.channel import Channel
from ttp_service.results.released import rounded


def fit_parity_curve(
    request: FitRequest, sample: Sample, channel: Channel, shares: Floats, judged: Sample, unaware: Floats, fair: Floats
) -> tuple[Heads, list[ParityMetrics]]:
    """Measures on `judged`, with its `unaware` and `fair` prices. Only the requested λ's network is released."""
    from ttp_service.exact.estimators.parity import fit_parity

    options = request.parity
    assert options is not None
    curve = [0, options.strength / 30, options.strength / 5] if options.curve is None else options.curve
    strengths = sorted({*curve, options.strength})
    networks = fit_parity(sample, channel, shares, options, request.encoder_groups, strengths, request.seed)
    rows = judged.matched
    weights, rate = channel.weights(judged.reported[rows]), float(sample.y.sum() / sample.v.sum())

    def metrics(price: str, strength: float | None, prices: Floats) -> ParityMetrics:
        found = asdict(measure_parity(weights, prices[rows], judged.y[rows], rate))
        shown = {name: value and rounded(value) for name, value in found.items()}
        with np.errstate(all="ignore"):
            deviance = float(judged.family.deviance(judged.y, judged.v, prices).sum() / judged.v.sum())
        return ParityMetrics.model_validate(
            {"price": price, "strength": strength, "deviance": rounded(deviance, 5), **shown}
        )

    return networks[strengths.index(options.strength)], [
        metrics("unaware", None, unaware),
        metrics("fair", None, fair),
        *(metrics("parity", s, n.prices(judged.design)[0]) for s, n in zip(strengths, networks, strict=True)),
    ]
