"""The corrected risk: head k minimises Σ_i Q⁻¹[k, s_i] · L(f_k(x̃_i), y_i) over all matched rows.

The weights are negative where s_i ≠ k, so there may be no minimum. Only a point with no gradient
and positive curvature is ever returned.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from shared.errors import RefusedFitError
from shared.parallel.blocks import Backend, Block, Summation, Terms, on_threads, split
from shared.records import Floats, Indices
from shared.solver.elimination import solve
from shared.solver.families import LOGIT_BOUND, Family
from shared.solver.leverage import gram_term
from ttp_service.exact.estimators.sample import Sample
from ttp_service.noise.channel import Channel

_MAX_STEPS = 60
REMEDIES = (
    'Use the default estimator ("residual") or "posterior-mean", set a larger fit.penalty, or merge thin levels '
    "(transform.min_level_people)."
)


@dataclass(frozen=True)
class CorrectedFit:
    coefficients: Floats
    # The columns left after dropping aliased ones, and each head's Hessian on them.
    free: Indices
    hessians: list[Floats]


def _no_minimum(cause: str, columns: Indices | None = None) -> RefusedFitError:
    # The head is never named: with one claimant in a level, that would give away their S.
    message = f"The corrected risk has no minimum: {cause}. {REMEDIES}"
    return RefusedFitError(message, () if columns is None else columns)


def _terms(block: Block, family: Family, head: int, coefficients: Floats) -> Terms:
    y, v = block.data[0][head], block.data[1][head]
    with np.errstate(all="ignore"):
        score = block.matrix.times(coefficients[None])[0]
        mean = family.mean(score)
        first, second = family.derivatives(y, v, mean)
        saturated = family.link == "logit" and np.abs(score).max() >= LOGIT_BOUND
        loss = np.inf if saturated else family.loss(y, v, mean).sum()
        return loss, block.matrix.totals(first[None])[0], block.matrix.gram(second).full()


def independent_columns(gram: Floats) -> Indices:
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    _, pivots, rank, _ = dpstrf(gram / np.outer(scale, scale), tol=1e-10)
    return np.sort(pivots[:rank] - 1)


def _check_levels(sample: Sample, y: Floats, v: Floats) -> None:
    """Along a level whose weighted claims or exposure is not positive, the risk falls forever."""
    needed = [v] if sample.family.name == "gaussian" else [v, y]
    if sample.family.name == "bernoulli":
        needed.append(v - y)
    totals = np.array([sample.cells.column_totals(head) for values in needed for head in values])
    failing = (totals <= 1e-12 * np.abs(totals[:, :1])).any(axis=0)
    failing[sample.cells.number_columns] = False
    if failing.any():
        cause = "the weighted claims or exposure of a thin level are zero or negative for some group"
        raise _no_minimum(cause, np.flatnonzero(failing[1:]) + 1)


def _newton(
    summation: Summation, family: Family, head: int, centre: Floats, free: Indices, ridge: Floats, unit: float
) -> tuple[Floats, Floats]:
    def evaluate(at: Floats) -> tuple[float, Floats, Floats]:
        loss, gradient, hessian = summation(_terms, family, head, at)
        pull = ridge * (at - centre)
        return (
            loss + pull @ (at - centre) / 2,
            (gradient + pull)[free],
            (hessian + np.diag(ridge))[np.ix_(free, free)],
        )

    at = centre
    loss, gradient, hessian = evaluate(at)
    for _ in range(_MAX_STEPS):
        step = np.zeros_like(at)
        try:
            step[free] = solve(hessian, gradient)
            if np.abs(step).max() < 1e-6 * unit and len(independent_columns(hessian)) == len(free):
                return at - step, hessian
        except np.linalg.LinAlgError:
            # Go downhill through negative curvature: a minimum may still lie beyond it.
            values, vectors = np.linalg.eigh(hessian)
            step[free] = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), 1e-9 * np.abs(values).max()))
        if family.link != "identity":
            step /= max(1, np.abs(step).max() / 3)
        for length in 0.5 ** np.arange(12):
            trial = evaluate(at - length * step)
            if trial[0] <= loss + 1e-12 * abs(loss) and np.isfinite(trial[2]).all():
                at, (loss, gradient, hessian) = at - length * step, trial
                break
        else:
            break
        if np.abs(at - centre).max() > 40 * unit and family.link != "identity":
            break
    raise _no_minimum("with its negative weights, or too few claims, the fit runs off in a thin part of the book")


def fit_corrected_risk(
    sample: Sample, channel: Channel, *, penalty: float = 0, backend: Backend = on_threads
) -> CorrectedFit:
    """A penalty pulls each head's slopes toward those of the fit that ignores the attribute."""
    family, width = sample.family, sample.design.width
    weights = channel.weights(sample.reported)
    y, v = sample.by_cell(weights * sample.y), sample.by_cell(weights * sample.v)
    rate = sample.y.sum() / sample.v.sum()
    unit = float(np.sqrt(np.mean(sample.y**2) / np.mean(sample.v**2))) if family.link == "identity" else 1.0
    summation = backend(split(sample.cells, y, v, v.sum(axis=0)))
    ridge = np.zeros(width)
    free: Indices
    if penalty > 0:
        centre, free = sample.public.pooled[0], np.arange(width)
        residual = sample.y - rate * sample.v
        dispersion = residual @ residual / sample.v.sum() / float(family.variance(np.array(rate)))
        ridge[1:] = penalty * dispersion / unit**2
    else:
        _check_levels(sample, y, v)
        gram = summation(gram_term)[0].full()
        free = independent_columns(gram)
        # The same start, written in the free columns alone.
        centre = np.zeros(width)
        centre[free] = solve(gram[np.ix_(free, free)], gram[free] @ sample.public.pooled[0])
    fits = [_newton(summation, family, head, centre, free, ridge, unit) for head in range(sample.levels)]
    return CorrectedFit(np.array([at for at, _ in fits]), free, [hessian for _, hessian in fits])
