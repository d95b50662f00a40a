"""What a private release costs in accuracy."""

from functools import partial

import numpy as np

from benchmarks import books, placebo
from benchmarks.coverage import banded_health, covered
from benchmarks.harness import Prepared, codes_of, kl, privatized, public_book, show
from insurer_service.pricing.priced import PricedBook
from shared.records import Floats, Indices

DRAWS, COVERAGE_DRAWS = 20, 100
_EPSILONS = (0.25, 1, 4, None)


def _gap(fair: Floats, reference: Floats) -> float:
    return float(np.sqrt(np.mean(np.log(fair / reference) ** 2)))


def _health_row(rows: int, draws: int) -> list[str]:
    scores = []
    for seed in range(draws):
        book = books.health(seed, rows)
        prepared, reported = Prepared.of(book.frame, book.spec), privatized(book.true, 0.8, seed)
        fits = [prepared.priced(reported, 0.8, seed, epsilon) for epsilon in _EPSILONS]
        scores.append([[kl(book.fair, fit.fair), _gap(fit.fair, fits[-1].fair)] for fit in fits])
    unaware = kl(book.fair, fits[0].unaware)
    *private, exact = np.mean(scores, axis=0)
    return [f"{rows:,}", str(draws), *(f"{a:.2f} ({b:.1%})" for a, b in private), f"{exact[0]:.2f}", f"{unaware:.2f}"]


def _coverage_row(rows: int, epsilon: float) -> list[str]:
    shares = []
    for seed in range(COVERAGE_DRAWS):
        book = banded_health(seed, rows)
        priced = Prepared.of(book.frame, book.spec).priced(privatized(book.true, 0.8, seed), 0.8, seed, epsilon)
        shares.append(covered(book, priced))
    return [f"{rows:,}", f"{epsilon:g}", f"{np.mean(shares):.1%}"]


def _belgian_row() -> list[str]:
    frame = public_book("beMTPL97").with_columns(claims="nclaims")
    prepared, true = Prepared.of(frame, placebo.BELGIAN), codes_of(frame["sex"])
    truth = prepared.priced(true, 1)
    gaps = (
        [
            _gap(prepared.priced(privatized(true, keep, seed), keep, seed, epsilon).fair, truth.fair)
            for seed in range(10)
        ]
        for keep, epsilon in ((1, 1), (0.8, None), (0.8, 1))
    )
    return [
        f"{_gap(truth.unaware, truth.fair):.2%}",
        *(f"{np.mean(each):.2%} (worst {max(each):.2%})" for each in gaps),
    ]


def _private(prepared: Prepared, minority: Indices, seed: int) -> PricedBook:
    return prepared.priced(privatized(minority, placebo.KEEP, seed), placebo.KEEP, seed, 1)


def main() -> None:
    show(
        ["Unaware price", "π = 1, ε = 1", "π = 0.8, exact", "π = 0.8, ε = 1"],
        [_belgian_row()],
        "beMTPL97: gap to no noise",
    )
    headers = ["People", "Draws", *(f"ε = {epsilon}" for epsilon in _EPSILONS[:-1]), "Exact set", "Unaware price"]
    sizes = ((10_000, DRAWS), (100_000, DRAWS), (1_000_000, 5))
    show(headers, (_health_row(*size) for size in sizes), "Health book: KL ×10⁻³ to h* (gap to the exact set's prices)")
    show(["People", "ε", "Coverage"], (_coverage_row(*case) for case in ((100_000, 1), (10_000, 1), (10_000, 0.25))))
    show(placebo.FRENCH_HEADERS, [placebo.french_row("residual, private at ε = 1", {}, fit=_private)])
    planted = partial(placebo.planted_row, fit=_private)
    show(placebo.PLANTED_HEADERS, [planted("vehicle, private at ε = 1", placebo.FRENCH_PLACEBOS["vehicle"])])
