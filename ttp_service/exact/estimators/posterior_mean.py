"""The posterior-mean estimator: all heads together, on the mean E[Y given x̃, s] = v · Σ_d r_d μ(x̃, d)."""

from shared.parallel.blocks import Backend, on_threads
from shared.records import Flags, Floats
from shared.solver.mixture import Cells, fit_mixture
from shared.solver.scoring import Optimum
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel


def fit_posterior_mean(
    sample: Sample,
    channel: Channel,
    prior: Floats,
    *,
    tied: Flags | None = None,
    pooling: float | None = None,
    backend: Backend = on_threads,
) -> Optimum:
    """`prior` is p(d given x̃) for the sample's cells."""
    cell, report, position = sample.split_by_report()
    return fit_mixture(
        Cells.of(sample.cells.take(cell), position, sample.y, sample.v),
        channel.posterior(prior.take(cell, axis=1), report),
        sample.family,
        sample.public.sparse,
        start=sample.public.pooled,
        tied=tied,
        pooling=pooling,
        backend=backend,
    )
