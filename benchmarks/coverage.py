"""How often the 95% interval holds the true fair price, over 200 simulated books."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from benchmarks import books
from benchmarks.books import Simulated
from benchmarks.harness import Prepared, privatized, show
from insurer_service.pricing.intervals import price_intervals
from insurer_service.pricing.priced import PricedBook
from shared.errors import RefusedFitError

BOOKS = 200
_ROWS = 20_000


def banded_health(seed: int, rows: int = 100_000) -> Simulated:
    """The truth is what the bands can express: each band's mean price."""
    book = books.health(seed, rows)
    band = np.searchsorted(book.spec["transform"]["edges"]["age"], book.frame["age"], side="right")
    means = book.frame.with_columns(band=band, fair=book.fair).select(pl.col("fair").mean().over("band", "smoker"))
    return replace(book, fair=means["fair"].to_numpy())


def _repeated(seed: int) -> Simulated:
    """Four rows a person, who share their factors, their group, and a frailty."""
    book, generator = books.three_groups(seed, _ROWS // 4), np.random.default_rng([seed, 2])
    rate = book.best_estimates[book.true, np.arange(len(book.true))] * generator.gamma(1, 1, len(book.true))
    frame = pl.concat([book.frame.with_columns(claims=generator.poisson(rate)) for _ in range(4)])
    return Simulated(frame, book.spec, book.true, book.best_estimates, np.tile(book.fair, 4))


def covered(book: Simulated, priced: PricedBook) -> float:
    found = price_intervals(priced)
    return float(np.mean((found["low"].to_numpy() <= book.fair) & (book.fair <= found["high"].to_numpy())))


def _covered(book: Simulated, seed: int, estimator: str, keep: float, missing: float) -> float:
    prepared = Prepared.of(book.frame, {**book.spec, "fit": {"estimator": estimator}})
    return covered(book, prepared.priced(privatized(book.true, keep, seed, missing), keep, seed))


def _coverage(make: Callable[[int], Simulated], estimator: str, keep: float, missing: float) -> str:
    shares = []
    for seed in range(BOOKS):
        with suppress(RefusedFitError):
            shares.append(_covered(make(seed), seed, estimator, keep, missing))
    return f"{np.mean(shares):.1%}" + (f" ({BOOKS - len(shares)} with no minimum)" if len(shares) < BOOKS else "")


def main() -> None:
    three = partial(books.three_groups, rows=_ROWS)
    cases: dict[str, tuple[Callable[[int], Simulated], float, float]] = {
        "Health book, π = 0.8": (banded_health, 0.8, 0),
        "Three groups, 20,000 rows, π = 0.7": (three, 0.7, 0),
        "The same, π = 0.8, half the attributes missing": (three, 0.8, 0.5),
        "The same, π = 0.8, four correlated rows a person": (_repeated, 0.8, 0),
    }
    estimators = ("residual", "posterior-mean", "corrected-risk")
    rows = (
        [name, *(_coverage(make, estimator, keep, missing) for estimator in estimators)]
        for name, (make, keep, missing) in cases.items()
    )
    show(["Book", *estimators], rows)
