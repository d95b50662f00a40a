"""Small books drawn at random from the public ones: how many are refused, and how they do against one flat price."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import DATA, Prepared, privatized, show
from shared.errors import InputError
from shared.records import Indices
from shared.tables.labels import read_levels
from shared.tables.numbers import try_numbers
from shared.tables.reader import read_table
from tests.public_data import BOOKS

COUNT = 200
_CLAIM_COUNTS = {"amount": "nclaims", "claimcst0": "numclaims", "ClaimAmount": "ClaimNb", "Indtpbi": "Numtpbi"}


@dataclass(frozen=True)
class Drawn:
    name: str
    frame: pl.DataFrame
    spec: dict[str, Any]
    true: Indices


@cache
def _source(name: str) -> pl.DataFrame:
    """With `y` for the response, and `group` for the largest group or the rest."""
    file, column, spec = BOOKS[name]
    table = read_table((DATA / file).read_bytes())
    codes = read_levels(table, column, 64).codes
    numbers = {"y": spec["response"], "v": spec.get("exposure"), "n": _CLAIM_COUNTS.get(spec["response"])}
    frame = pl.DataFrame({feature: table.cells(feature) for feature in spec["features"]})
    frame = frame.with_columns(pl.Series(key, try_numbers(table, each).values) for key, each in numbers.items() if each)
    frame = frame.with_columns(group=(codes == np.bincount(codes[codes >= 0]).argmax()).astype(int)).filter(codes >= 0)
    return frame.filter(pl.col("y").is_not_nan(), pl.col("v") > 0 if "v" in frame else True)


def draw(seed: int) -> Drawn:
    generator = np.random.default_rng([seed, 12])
    name = str(generator.choice(list(BOOKS)))
    frame, spec = _source(name), dict(BOOKS[name][2])
    features = [each for each in spec["features"] if generator.random() < 0.7] or spec["features"][:1]
    family, exposure = (
        spec["family"],
        {"exposure": "v", "exposure_unit": spec.get("exposure_unit", "years")} if "v" in frame else {},
    )
    if family in ("tweedie", "gaussian"):
        family = str(generator.choice(["tweedie", "gaussian", "gamma", "bernoulli"]))
    if family == "gamma":
        frame = frame.filter(pl.col("y") > 0, pl.col("n") > 0 if "n" in frame else True)
        exposure = {"exposure": "n"} if "n" in frame else {}
    elif family == "bernoulli":
        frame, exposure = frame.with_columns(y=(pl.col("y") > pl.col("y").median()).cast(float)), {}
    rows = int(np.exp(generator.uniform(np.log(300), np.log(5000))))
    frame = frame.sample(min(rows, frame.height), shuffle=True, seed=seed)
    spec = {"response": "y", "family": family, "features": features, **exposure, "seed": seed}
    spec |= {"categorical": [each for each in BOOKS[name][2].get("categorical", []) if each in features]}
    spec |= {
        "holdout": round(generator.uniform(0.15, 0.4), 2),
        "transform": {"kind": str(generator.choice(["bins", "bins", "identity"]))},
    }
    return Drawn(f"{name}, {family}, {frame.height:,} rows", frame, spec, frame["group"].to_numpy())


def against_flat(prepared: Prepared, prices: np.ndarray) -> float:
    """The held-out deviance over that of the fitted rows' claim rate."""
    book = prepared.book
    y, v, flat = book.y[book.held_out], book.v[book.held_out], book.y[book.fitted].sum() / book.v[book.fitted].sum()
    deviance = book.spec.loss_family.deviance
    return float(deviance(y, v, prices[book.held_out]).sum() / deviance(y, v, np.full(len(y), flat)).sum())


def _outcomes() -> Iterator[tuple[Drawn, float | str]]:
    for seed in range(COUNT):
        book = draw(seed)
        try:
            prepared = Prepared.of(book.frame, book.spec)
            yield book, against_flat(prepared, prepared.priced(privatized(book.true, 0.8, seed), 0.8, seed).fair)
        except InputError as error:
            yield book, str(error)


def _placebo_findings() -> str:
    """With groups that follow the factors at random, and have no effect of their own."""
    found = []
    for seed in range(COUNT):
        book = draw(seed)
        with suppress(InputError):
            prepared = Prepared.of(book.frame, book.spec)
            design, generator = prepared.request.design, np.random.default_rng([seed, 13])
            lean = design.scores(generator.normal(size=(1, design.width)))[0]
            true = (generator.logistic(size=len(lean)) < (lean - lean.mean()) / (lean.std() or 1)).astype(int)
            found.append(
                prepared.priced(privatized(true, 0.8, seed), 0.8, seed).evidence[0].result.proxy_effect.is_clear
            )
    return f"With a placebo attribute, the headline claims an effect in {sum(found)} of {len(found)}."


def main() -> None:
    outcomes = list(_outcomes())
    refusals = Counter(found[:110] for _, found in outcomes if isinstance(found, str))
    show(["Refusal", f"Books, of {COUNT}"], refusals.most_common())
    priced = [(book, found) for book, found in outcomes if isinstance(found, float)]

    def row(label: str, chosen: list[tuple[Drawn, float]]) -> list[object]:
        worst, ratios = max(chosen, key=lambda each: each[1]), [ratio for _, ratio in chosen]
        return [label, len(chosen), f"{np.mean(ratios):.3f}", f"{worst[1]:.3f} ({worst[0].name})"]

    families = sorted({book.spec["family"] for book, _ in priced})
    rows = [row(family, [each for each in priced if each[0].spec["family"] == family]) for family in families]
    show(["Family", "Books", "Mean deviance ÷ flat", "Worst"], [*rows, row("All", priced)])
    print(f"\n{_placebo_findings()}")
