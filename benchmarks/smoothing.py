"""What positions and populations gain, on simulated people in real ZIP codes and on real Belgian claims."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, codes_of, on_two_cores, privatized, public_book, show
from benchmarks.placebo import BELGIAN
from benchmarks.territories import SPEC, StateBook, area_file, territory
from insurer_service.audit.verdict import audit
from insurer_service.models.holdout import validation
from insurer_service.pricing.intervals import price_intervals
from insurer_service.pricing.priced import PricedBook

ROWS, DRAWS, KEEP = 100_000, 20, 0.8
STATES = ("illinois", "missouri")
# Each has whether to use the positions and the populations, and the columns to shuffle among the areas.
HELP = {
    "No areas": (False, False, []),
    "Positions": (True, False, []),
    "Populations": (False, True, []),
    "Both": (True, True, []),
    "Shuffled positions": (True, False, ["latitude", "longitude"]),
    "Shuffled populations": (False, True, ["a", "b"]),
}
# The cost ratio, and the release ε.
SETS = {"No group effect, exact": (1.0, None), "Ratio 1.3, private": (1.3, 1.0)}


def fitted(book: StateBook, helped_by: str, seed: int, epsilon: float | None, **spec: Any) -> PricedBook:
    """The book has a fair tariff in its column `today`."""
    has_positions, has_populations, shuffled = HELP[helped_by]
    areas = None
    if has_positions or has_populations:
        areas = area_file(book.state).with_columns(pl.col(shuffled).shuffle(seed))
        spec |= territory(position=has_positions, groups=2 * has_populations)
    prepared = Prepared.of(book.frame.with_columns(today=book.fair_tariff()), SPEC | spec, areas)
    return prepared.priced(privatized(book.true, KEEP, seed), KEEP, seed, epsilon)


def true_fair_prices(book: StateBook) -> np.ndarray:
    return book.fair * book.cost_ratios[book.true].mean()


def log_error(priced: PricedBook, book: StateBook) -> float:
    return float(np.sqrt(np.mean(np.log(priced.fair / true_fair_prices(book)) ** 2)))


def _prices(state: str, attribute_set: str, helped_by: str, seed: int) -> list[float]:
    ratio, epsilon = SETS[attribute_set]
    book = StateBook.simulate(state, ROWS, seed, ratio)
    priced = fitted(book, helped_by, seed, epsilon)
    intervals, truth = price_intervals(priced), true_fair_prices(book)
    covered = np.mean((intervals["low"].to_numpy() <= truth) & (truth <= intervals["high"].to_numpy()))
    return [log_error(priced, book), book.true_gaps(priced.fair)[0], book.true_gaps(priced.unaware)[0], covered]


def findings(helped_by: str, ratio: float, rows: int, seed: int) -> list[float]:
    book = StateBook.simulate("illinois", rows, seed, ratio)
    priced = fitted(book, helped_by, seed, 1.0, current_premium="today", audit={"reference": "a"})
    found, model = audit(priced), priced.evidence[0].result.group_model
    logits = priced.fit_inputs[0].design.scores(model.logits[0])
    chances = 1 / (1 + np.exp(logits[0] - logits[1]))
    gap = found["gap"]["b"]
    return [
        np.sqrt(np.mean((chances - book.chances[1]) ** 2)),
        gap["estimate"],
        (gap["high"] - gap["low"]) / 2,
        found["verdict"] == "beyond tolerance",
        found["claims_show_a_proxy"],
    ]


def belgian_deviance(use: str, seed: int) -> float:
    book = public_book("beMTPL97")
    spec = BELGIAN | {"response": "nclaims", "holdout": 0.2, "seed": seed}
    areas = None
    if use != "No postcode":
        spec |= {"features": [*BELGIAN["features"], "postcode"], "categorical": ["postcode"]}
    if use == "Smoothed":
        areas = book.select("postcode", "lat", "long").unique("postcode", maintain_order=True)
        spec |= {"territory": {"column": "postcode", "position": ["lat", "long"]}}
    priced = Prepared.of(book, spec, areas).priced(privatized(codes_of(book["sex"]), KEEP, seed), KEEP, seed)
    return validation(priced)["fair"]["deviance"]


def main() -> None:
    with on_two_cores() as pool:

        def price_row(*case: str) -> list[str]:
            found = np.array(list(pool.map(partial(_prices, *case), range(DRAWS))))
            error, gap, unaware_gap, covered = found.mean(axis=0)
            gap_error = found[:, 1].std() / np.sqrt(DRAWS)
            return [*case, f"{error:.2%}", f"{gap:+.1%} ± {gap_error:.1%}", f"{unaware_gap:+.1%}", f"{covered:.0%}"]

        rows = (price_row(state, name, each) for state in STATES for name in SETS for each in list(HELP)[:5])
        show(["State", "Set", "Areas", "Error", "Fair price's gap", "Unaware price's", "Intervals hold"], rows)

        def finding_row(helped_by: str, ratio: float, rows: int) -> list[object]:
            found = np.array(list(pool.map(partial(findings, helped_by, ratio, rows), range(DRAWS))))
            error, gap, margin, _, _ = found.mean(axis=0)
            counts = found[:, 3:].sum(axis=0).astype(int)
            return [helped_by, ratio, f"{rows:,}", f"{error:.3f}", f"{gap:+.1%}", f"{margin:.1%}", *counts]

        uses = ("No areas", "Populations", "Shuffled populations")
        cases = ((1.0, ROWS), (1.3, ROWS), (1.3, 30_000))
        headers = ["Areas", "Ratio", "Policies", "Error of p", "Gap", "Its margin", "Convicted", "Proxy seen"]
        title = f"A fair tariff in Illinois, on a private set, in {DRAWS} draws"
        show(headers, (finding_row(use, *case) for case in cases for use in uses), title)

        uses = ("No postcode", "Postcode alone", "Smoothed")
        deviances = np.array([list(pool.map(partial(belgian_deviance, use), range(5))) for use in uses])
        rows = (
            [use, f"{own.mean():.5f}", int((own > deviances[-1]).sum())]
            for use, own in zip(uses, deviances, strict=True)
        )
        show(["beMTPL97", "Held-out deviance", "Splits of 5 where smoothing is better"], rows)
