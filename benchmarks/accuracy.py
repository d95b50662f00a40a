"""KL divergence to the true prices, beside insurance-fairness and insurance-fairness-ldp on the same draws."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from insurance_fairness import PrivatizedFairPricer
from insurance_fairness_ldp import KaryRandomisedResponse, LDPDiscriminationFreePrice
from sklearn.linear_model import PoissonRegressor

from benchmarks import books
from benchmarks.books import Simulated
from benchmarks.harness import Prepared, kl, own_group, privatized, show
from shared.errors import RefusedFitError
from shared.records import Floats, Indices
from ttp_service.exact.checks import cross_check
from ttp_service.noise.channel import Channel

DRAWS = 20
Method = Callable[[Prepared, Indices, float], tuple[Floats, Floats]]


def _ours(prepared: Prepared, reported: Indices, keep: float, **options: str) -> tuple[Floats, Floats]:
    fit = prepared.estimate(reported, keep, **options)
    prices = fit.cell_prices[:, fit.sample.cell]
    return prices, fit.shares @ prices


def _residual(prepared: Prepared, reported: Indices, keep: float) -> tuple[Floats, Floats]:
    rows = prepared.priced(reported, keep)
    return rows.best_estimates, rows.fair


def _dense(prepared: Prepared) -> Floats:
    design = prepared.request.design
    dummies = [np.eye(size)[codes][:, 1:] for codes, size in zip(design.codes, design.sizes, strict=True)]
    return np.hstack([design.numbers.T, *dummies])


def _fairness(prepared: Prepared, reported: Indices, keep: float) -> tuple[Floats, Floats]:
    x = _dense(prepared)
    pricer = PrivatizedFairPricer(pi=keep, n_groups=int(reported.max()) + 1, reference_distribution="empirical")
    pricer.fit(x, prepared.request.y, reported)
    return pricer.group_predictions(x).T, pricer.predict(x)


def _fairness_ldp(prepared: Prepared, reported: Indices, keep: float) -> tuple[Floats, Floats]:
    x, levels = _dense(prepared), list(range(int(reported.max()) + 1))
    epsilon = Channel.randomized_response(len(levels), keep).epsilon or 20
    pricer = LDPDiscriminationFreePrice(PoissonRegressor(alpha=0), KaryRandomisedResponse(epsilon, levels))
    pricer.fit(x, reported, prepared.request.y)
    return np.array([pricer.predict_group(x, level) for level in levels]), pricer.predict(x)


METHODS: dict[str, Method] = {
    "residual": _residual,
    "posterior-mean": _ours,
    "corrected-risk": partial(_ours, estimator="corrected-risk"),
    "S taken as D": lambda prepared, reported, _: _ours(prepared, reported, 1, estimator="corrected-risk"),
    "insurance-fairness": _fairness,
    "insurance-fairness-ldp": _fairness_ldp,
}


def _score(draws: list[tuple[Simulated, Prepared]], method: Method, keep: float, missing: float = 0) -> str:
    scores = []
    for seed, (book, prepared) in enumerate(draws):
        try:
            best, fair = method(prepared, privatized(book.true, keep, seed, missing), keep)
        except RefusedFitError:
            continue
        if min(best.min(), fair.min()) > 0 and best.max() < 1000 * book.best_estimates.max():
            scores.append(
                [kl(own_group(book.best_estimates, book.true), own_group(best, book.true)), kl(book.fair, fair)]
            )
    if not scores:
        return "no usable draw"
    unusable = f", {len(draws) - len(scores)} unusable" if len(scores) < len(draws) else ""
    worst = f", worst {np.max(scores, axis=0)[1]:.2f}" if method is _residual else ""
    return "{:.2f} ({:.2f}{})".format(*np.mean(scores, axis=0), worst) + unusable


def _draws(make: Callable[[int], Simulated]) -> list[tuple[Simulated, Prepared]]:
    return [(book, Prepared.of(book.frame, book.spec)) for book in map(make, range(DRAWS))]


def _flags(draws: list[tuple[Simulated, Prepared]]) -> int:
    generator = np.random.default_rng(0)
    fits = (prepared.estimate(privatized(book.true, 0.8, seed), 0.8) for seed, (book, prepared) in enumerate(draws))
    checks = (cross_check(fit, fit.coefficient_errors(generator), generator) for fit in fits)
    return sum(bool(check and check.disagrees) for check in checks)


def main() -> None:
    warnings.filterwarnings("ignore", module="insurance_fairness|sklearn|benchmarks")
    keeps, health, overdispersed = (
        (1, 0.9, 0.8, 0.7, 0.6),
        _draws(books.health),
        _draws(partial(books.health, overdispersed=True)),
    )
    rows = [[name, *(_score(health, method, keep) for keep in keeps)] for name, method in METHODS.items()]
    for name in ("residual", "posterior-mean"):
        rows.append([f"{name}, overdispersed claims", *(_score(overdispersed, METHODS[name], keep) for keep in keeps)])
        rows.append([f"{name}, 70% missing", *(_score(health, METHODS[name], keep, 0.7) for keep in keeps)])
    show(
        ["Estimator", *(f"π = {keep}" for keep in keeps)],
        rows,
        "Health book: KL ×10⁻³ to the true μ (and to the true h*)",
    )
    others = {
        "Three unequal groups": _draws(books.three_groups),
        "Parabolic P(D given X)": _draws(books.bent),
        "P(D given X) with an interaction": _draws(partial(books.bent, interaction=True)),
    }
    rows = [[name, *(_score(draws, method, 0.8) for draws in others.values())] for name, method in METHODS.items()]
    rows.append(["Draws with a warning that posterior-mean and corrected-risk disagree", *map(_flags, others.values())])
    show(["Estimator, π = 0.8", *others], rows)
