"""How often a review raises an alarm on an unchanged book, and how often it finds a rise of 20% in one segment.

Each draw fits one half of a book and reviews the other. A real book is halved at random, so nothing has changed
between its halves. The rise is then added to the second half, and that is reviewed again.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from benchmarks.books import FRENCH_FACTORS
from benchmarks.harness import Prepared, as_table, on_two_cores, privatized, public_book, show
from fairpremium.books import health_book
from insurer_service.models.extract import Extract, Source
from insurer_service.models.ready import ReadyModel
from insurer_service.reviews.observed import Observed
from insurer_service.reviews.records import Figures
from insurer_service.reviews.reviewing import review_figures

_DRAWS = 100
_RISE = 0.2
_KEEP = 0.8
_BELGIAN_FACTORS = ["coverage", "ageph", "bm", "power", "agec", "fuel", "use", "fleet"]
_BELGIAN = {"response": "nclaims", "exposure": "expo", "family": "poisson", "features": _BELGIAN_FACTORS}
_FRENCH = {"response": "ClaimNb", "exposure": "Exposure", "family": "poisson", "features": FRENCH_FACTORS}
_HEALTH = {"response": "claims", "family": "poisson", "features": ["age", "smoker"]}


@dataclass(frozen=True)
class Case:
    name: str
    book: str
    # In each half.
    rows: int
    spec: dict[str, Any]
    # The segment whose claims rise.
    factor: str
    level: str
    groups: int = 2


CASES = [
    Case("Health, smokers", "health", 50_000, _HEALTH, "smoker", "yes"),
    Case("Health, smokers, a small book", "health", 5000, _HEALTH, "smoker", "yes"),
    Case("Belgian counts, diesel cars", "beMTPL97", 80_000, _BELGIAN, "fuel", "diesel"),
    Case("Belgian counts, the widest cover, four groups", "beMTPL97", 80_000, _BELGIAN, "coverage", "TPL++", 4),
    Case(
        "Belgian counts with 583 postcodes, diesel cars",
        "beMTPL97",
        80_000,
        _BELGIAN | {"features": [*_BELGIAN_FACTORS, "postcode"], "categorical": ["postcode"]},
        "fuel",
        "diesel",
    ),
    Case(
        "Belgian amounts, diesel cars",
        "beMTPL97",
        80_000,
        _BELGIAN | {"response": "amount", "family": "tweedie"},
        "fuel",
        "diesel",
    ),
    Case("French counts, one region", "freMTPL2freq", 150_000, _FRENCH, "Region", "R24"),
]

_public_book = cache(public_book)


def _halves(case: Case, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    if case.book == "health":
        whole = health_book(2 * case.rows, seed, overdispersed=True).policies
    else:
        whole = _public_book(case.book).sample(2 * case.rows, shuffle=True, seed=seed)
    return whole.head(case.rows), whole.tail(case.rows)


def _with_rise(frame: pl.DataFrame, case: Case, seed: int) -> pl.DataFrame:
    """Each claim in the segment is repeated by chance, or grows if the claims are amounts."""
    claims = frame[case.spec["response"]]
    rise = np.where(frame[case.factor] == case.level, _RISE, 0)
    added = np.random.default_rng(seed).binomial(claims, rise) if claims.dtype.is_integer() else claims * rise
    return frame.with_columns(claims + added)


def _fit(frame: pl.DataFrame, case: Case, seed: int) -> ReadyModel:
    groups = np.random.default_rng(seed).integers(case.groups, size=frame.height)
    priced = Prepared.of(frame, case.spec).priced(privatized(groups, _KEEP, seed), _KEEP, seed)
    return ReadyModel("", priced.plan, priced.rating, {}, [priced.plan], portfolio_sha256=None, source=None)


def _observed(model: ReadyModel, frame: pl.DataFrame) -> Observed:
    return Observed(Extract(model, Source(""), as_table(frame), None))


@dataclass(frozen=True)
class Outcome:
    false_alarm: bool
    interval_covers: bool
    segment_found: bool
    other_alarm: bool


def _segments(figures: Figures) -> list[tuple[str | None, str | None]]:
    return [(alarm.factor, alarm.level) for alarm in figures.alarms]


def one_draw(case: Case, seed: int) -> Outcome:
    fitted_half, newer_half = _halves(case, seed)
    model = _fit(fitted_half, case, seed)
    baseline = _observed(model, fitted_half).as_baseline()
    unchanged = review_figures(_observed(model, newer_half), baseline, {})
    risen = review_figures(_observed(model, _with_rise(newer_half, case, seed)), baseline, {})
    ratio, segment = unchanged.actual_over_expected, (case.factor, case.level)
    return Outcome(
        false_alarm=bool(unchanged.alarms),
        interval_covers=ratio.low <= 1 <= ratio.high,
        segment_found=segment in _segments(risen),
        other_alarm=any(each != segment for each in _segments(risen)),
    )


def _row(case: Case, outcomes: list[Outcome]) -> list[object]:
    return [
        case.name,
        f"{case.rows:,}",
        sum(each.false_alarm for each in outcomes),
        sum(each.interval_covers for each in outcomes),
        sum(each.segment_found for each in outcomes),
        sum(each.other_alarm for each in outcomes),
    ]


def main() -> None:
    with on_two_cores() as pool:
        show(
            ["Book and segment", "Policies", "Any alarm", "Interval holds 1", "Segment found", "Another alarm"],
            (_row(case, list(pool.map(partial(one_draw, case), range(_DRAWS)))) for case in CASES),
            f"Of {_DRAWS} draws. The first two counts are on the unchanged book, and the last two after the rise.",
        )
