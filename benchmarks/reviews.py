"""How often a review raises an alarm on an unchanged book, and how often it finds a rise of 20% in one segment.

Each draw fits one half of a book and reviews the other. A real book is halved at random, so nothing has changed
between its halves. The rise is then added to the second half, in one segment and then in all, for two more reviews.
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
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Plan
from insurer_service.reviews.observed import Observed
from insurer_service.reviews.records import Figures
from insurer_service.reviews.reviewing import review_figures
from insurer_service.spec import ModelSpec

_DRAWS = 100
_RISE = 0.2
_KEEP = 0.8
_HEADERS = [
    "Book and segment",
    "Policies",
    "Unchanged: any alarm",
    "Unchanged: interval holds 1",
    "Rise in the segment: found",
    "Rise in the segment: another named",
    "Rise in all: the whole book alone named",
]
_BELGIAN_FACTORS = ["coverage", "ageph", "bm", "power", "agec", "fuel", "use", "fleet"]
_BELGIAN = {"response": "nclaims", "exposure": "expo", "family": "poisson", "features": _BELGIAN_FACTORS}
_WHOLE = {"response": "amount", "count": "nclaims", "family": "frequency-severity"}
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
    Case("Belgian counts and amounts, diesel cars", "beMTPL97", 80_000, _BELGIAN | _WHOLE, "fuel", "diesel"),
    Case("French counts, one region", "freMTPL2freq", 150_000, _FRENCH, "Region", "R24"),
]

_public_book = cache(public_book)


def _halves(case: Case, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    if case.book == "health":
        whole = health_book(2 * case.rows, seed, overdispersed=True).policies
    else:
        whole = _public_book(case.book).sample(2 * case.rows, shuffle=True, seed=seed)
    return whole.head(case.rows), whole.tail(case.rows)


def _with_rise(frame: pl.DataFrame, case: Case, where: pl.Expr, seed: int) -> pl.DataFrame:
    """Each claim in the chosen rows is repeated by chance. If the model has amounts alone, they grow."""
    rise = np.where(frame.with_columns(chosen=where)["chosen"], _RISE, 0)
    response = frame[case.spec["response"]]
    counts = frame[case.spec.get("count", response.name)]
    if not counts.dtype.is_integer():
        return frame.with_columns(response * (1 + rise))
    risen = counts + np.random.default_rng(seed).binomial(counts, rise)
    return frame.with_columns(response * risen / counts.clip(1)).with_columns(risen)


def _fit(frame: pl.DataFrame, case: Case, seed: int) -> ReadyModel:
    groups = np.random.default_rng(seed).integers(case.groups, size=frame.height)
    reported, spec = privatized(groups, _KEEP, seed), ModelSpec.model_validate(case.spec)
    plan = Plan(portfolio="", attribute_set="", spec=spec)
    if spec.family != "frequency-severity":
        rating = Prepared.of(frame, case.spec).priced(reported, _KEEP, seed).rating
        return ReadyModel("", plan, rating, {}, [plan], portfolio_sha256=None, source=None)
    has_claim = frame[spec.count].to_numpy() > 0
    counts = case.spec | {"response": spec.count, "family": "poisson", "count": None}
    amounts = case.spec | {"exposure": spec.count, "family": "gamma", "count": None}
    frequency = Prepared.of(frame, counts).priced(reported, _KEEP, seed)
    severity = Prepared.of(frame.filter(has_claim), amounts).priced(reported[has_claim], _KEEP, seed)
    parts = [*frequency.rating.parts, *severity.rating.parts]
    rating = Rating.model_validate(dict(frequency.rating) | {"parts": parts, "perils": [[0, 1]]})
    return ReadyModel("", plan, rating, {}, [frequency.plan, severity.plan], portfolio_sha256=None, source=None)


def _observed(model: ReadyModel, frame: pl.DataFrame) -> Observed:
    return Observed(Extract(model, Source(""), as_table(frame), None))


@dataclass(frozen=True)
class Outcome:
    false_alarm: bool
    interval_covers: bool
    segment_found: bool
    other_segment: bool
    whole_book_alone: bool


def _segments(figures: Figures) -> set[tuple[str | None, str | None]]:
    return {(alarm.factor, alarm.level) for alarm in figures.alarms}


def one_draw(case: Case, seed: int) -> Outcome:
    fitted_half, newer_half = _halves(case, seed)
    model = _fit(fitted_half, case, seed)
    baseline = _observed(model, fitted_half).as_baseline()

    def review(frame: pl.DataFrame) -> Figures:
        return review_figures(_observed(model, frame), baseline, {})

    unchanged = review(newer_half)
    in_segment = review(_with_rise(newer_half, case, pl.col(case.factor) == case.level, seed))
    everywhere = review(_with_rise(newer_half, case, pl.lit(True), seed))
    ratio, segment, whole_book = unchanged.actual_over_expected, (case.factor, case.level), (None, None)
    return Outcome(
        false_alarm=bool(unchanged.alarms),
        interval_covers=ratio.low <= 1 <= ratio.high,
        segment_found=segment in _segments(in_segment),
        other_segment=bool(_segments(in_segment) - {segment, whole_book}),
        whole_book_alone=_segments(everywhere) == {whole_book},
    )


def _row(case: Case, outcomes: list[Outcome]) -> list[object]:
    return [
        case.name,
        f"{case.rows:,}",
        sum(each.false_alarm for each in outcomes),
        sum(each.interval_covers for each in outcomes),
        sum(each.segment_found for each in outcomes),
        sum(each.other_segment for each in outcomes),
        sum(each.whole_book_alone for each in outcomes),
    ]


def main() -> None:
    with on_two_cores() as pool:
        show(
            _HEADERS,
            (_row(case, list(pool.map(partial(one_draw, case), range(_DRAWS)))) for case in CASES),
            f"Of {_DRAWS} draws",
        )
