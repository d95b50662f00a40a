"""Attributes that have no effect on real claims, and the same with an effect planted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, privatized, public_book, show
from insurer_service.models.summary import summarise
from insurer_service.pricing.priced import PricedBook
from insurer_service.report.figures import figures_of
from shared.errors import RefusedFitError
from shared.records import Floats, Indices

DRAWS, KEEP, PLANTED = 10, 0.8, 1.25
_EDGES = {"VehAge": [1, 5, 11], "DrivAge": [21, 26, 31, 41, 51, 71], "BonusMalus": [51, 60, 75, 100]}
FRENCH = {"id": "id", "response": "claims", "exposure": "Exposure", "family": "poisson"}
FRENCH |= {"features": ["Area", "VehBrand", "VehGas", *_EDGES], "transform": {"edges": _EDGES}}
BELGIAN = {"id": "id", "response": "claims", "exposure": "expo", "family": "poisson"}
BELGIAN["features"] = ["coverage", "fuel", "use", "fleet", "ageph", "bm", "power", "agec"]


def _band(name: str) -> pl.Expr:
    return pl.sum_horizontal(pl.col(name) >= edge for edge in _EDGES[name]).cast(float)


_AREA = pl.col("Area").rank("dense").cast(float) - 1
_B12, _NEW, _REGULAR = pl.col("VehBrand") == "B12", pl.col("VehAge") == 0, pl.col("VehGas") == "Regular"
# The logit of the minority.
FRENCH_PLACEBOS = {
    "vehicle": -3 + 1.5 * _B12 + 1.5 * _NEW + 1.0 * _REGULAR + 0.3 * _AREA,
    "urban young": -2.5 + 0.5 * _AREA - 0.3 * (_band("DrivAge") - 3) + 0.4 * _band("BonusMalus"),
    "interaction": -2 + 2.5 * (_B12 & _NEW & _REGULAR) + 0.3 * _AREA,
}
_YOUNG_AND_MALUS = -2 + 0.15 * pl.col("bm") - 0.03 * (pl.col("ageph") - 47) + 0.8 * (pl.col("fuel") == "diesel")
_NEW_AND_STRONG = -1.5 + 2.0 * ((pl.col("agec") < 5) & (pl.col("power") > 60)) + 1.0 * (pl.col("coverage") != "TPL")


@cache
def french() -> pl.DataFrame:
    frame = public_book("freMTPL2freq").drop("IDpol").with_row_index("id")
    return frame.with_columns(pl.col("Exposure").clip(0, 1), claims=pl.col("ClaimNb").clip(0, 4))


def draw_placebo(frame: pl.DataFrame, logit: pl.Expr, seed: int) -> Indices:
    """1 for the minority."""
    chance = 1 / (1 + np.exp(-frame.select(logit).to_series().to_numpy()))
    return (np.random.default_rng([seed, 7]).random(frame.height) < chance).astype(int)


def plant(frame: pl.DataFrame, minority: Indices, seed: int) -> pl.DataFrame:
    """Takes away a fifth of the majority's claims at random."""
    kept = np.where(minority, 1, 1 / PLANTED)
    return frame.with_columns(claims=np.random.default_rng([seed, 8]).binomial(frame["claims"].to_numpy(), kept))


def move(priced: PricedBook) -> float:
    """The root mean square of log(fair / unaware) over the policies, at the same total."""
    fair, unaware, v = priced.fair, priced.unaware, priced.book.v
    return float(np.sqrt(np.mean(np.log(fair / (fair @ v) * (unaware @ v) / unaware)[v > 0] ** 2)))


def head_ratio(priced: PricedBook) -> tuple[float, float]:
    """The minority's mean head over the majority's, and the standard error of its logarithm."""
    amounts, errors = priced.best_estimates * priced.book.v, priced.evidence[0].result.coefficient_errors
    assert errors is not None
    slopes = np.array([priced.inputs[0].design.column_totals(head) / head.sum() for head in amounts])
    shifts = errors[:, 1] @ slopes[1] - errors[:, 0] @ slopes[0]
    return float(amounts[1].sum() / amounts[0].sum()), float(np.sqrt(np.mean(shifts**2)))


@dataclass(frozen=True)
class Outcome:
    move: float
    figures: dict[str, Any]


Fit = Callable[[Prepared, Indices, int], PricedBook]


def exact(prepared: Prepared, minority: Indices, seed: int) -> PricedBook:
    return prepared.priced(privatized(minority, KEEP, seed), KEEP, seed)


def outcomes(prepared: Prepared, frame: pl.DataFrame, logit: pl.Expr, draws: int, fit: Fit = exact) -> list[Outcome]:
    found = []
    for seed in range(draws):
        try:
            priced = fit(prepared, draw_placebo(frame, logit, seed), seed)
        except RefusedFitError:
            continue
        found.append(Outcome(move(priced), figures_of(priced, summarise(priced))))
    return found


def french_row(name: str, spec: dict[str, Any], draws: int = DRAWS, fit: Fit = exact) -> list[str]:
    prepared = Prepared.of(french(), FRENCH | spec)
    found = [outcomes(prepared, french(), logit, draws, fit) for logit in FRENCH_PLACEBOS.values()]
    figures = [outcome.figures for each in found for outcome in each]
    checks = [each["residual_check"]["disagrees"] for each in figures if each["residual_check"]]
    return [
        name,
        *(f"{np.mean([outcome.move for outcome in each]):.1%}" for each in found),
        f"{sum(each['effect_is_clear'] for each in figures)} of {len(figures)}",
        f"{sum(checks)} of {len(checks)}" if checks else "–",
    ]


def _belgian_row(name: str, response: str, family: str, logit: pl.Expr) -> list[str]:
    frame = public_book("beMTPL97").with_columns(claims=response)
    found = outcomes(Prepared.of(frame, BELGIAN | {"family": family}), frame, logit, DRAWS)
    effects = [outcome.figures["proxy_effect"] for outcome in found]
    changes = [outcome.figures["groups"]["change"][1] for outcome in found]
    return [
        name,
        f"{np.mean([outcome.move for outcome in found]):.1%}",
        "{:.1%} against {:.1%}".format(*np.mean([[effect["size"], effect["noise"]] for effect in effects], axis=0)),
        f"{sum(change['low'] <= 0 <= change['high'] for change in changes)} of {len(found)}",
        f"{sum(outcome.figures['effect_is_clear'] for outcome in found)} of {len(found)}",
    ]


_FROM_BRUSSELS = pl.col("postcode") < 1300
_IN_WALLONIA = pl.col("postcode").is_between(4000, 7999)
_AGE, _DIESEL = pl.col("ageph") - 47, pl.col("fuel") == "diesel"
# The logits of the second and the third group, and whether the postcode is a factor.
THREE_GROUPS = {
    "Drivers and cars": ([_YOUNG_AND_MALUS + 1, _NEW_AND_STRONG], False),
    "Drivers and cars, strongly": (
        [-1.5 + 0.3 * pl.col("bm") - 0.08 * _AGE, -2 + 0.05 * (pl.col("power") - 55) + 2 * _DIESEL],
        False,
    ),
    "583 postcodes": ([-1.2 + 2.5 * _FROM_BRUSSELS, -1.5 + 2 * _IN_WALLONIA - 0.03 * _AGE], True),
}


def three_group_placebo(name: str, draws: int = DRAWS) -> list[Outcome]:
    """On beMTPL97's amounts."""
    (logits, has_postcode), frame = THREE_GROUPS[name], public_book("beMTPL97").with_columns(claims="amount")
    postcode = ["postcode"] if has_postcode else []
    spec = BELGIAN | {"family": "tweedie", "features": [*BELGIAN["features"], *postcode], "categorical": postcode}
    prepared = Prepared.of(frame, spec)
    utilities = np.array([np.zeros(frame.height), *(frame.select(logit).to_series() for logit in logits)])
    found = []
    for seed in range(draws):
        true = (utilities + np.random.default_rng([seed, 7]).gumbel(size=utilities.shape)).argmax(axis=0)
        priced = exact(prepared, true, seed)
        found.append(Outcome(move(priced), priced.evidence[0].result.proxy_effect.model_dump()))
    return found


def _three_group_row(name: str) -> list[str]:
    found = three_group_placebo(name)
    moves, claimed = [outcome.move for outcome in found], sum(outcome.figures["is_clear"] for outcome in found)
    return [name, f"{np.mean(moves):.1%} (worst {max(moves):.1%})", f"{claimed} of {len(found)}"]


def planted_row(name: str, logit: pl.Expr, fit: Fit = exact) -> list[str]:
    found, clear = [], 0
    for seed in range(DRAWS):
        minority = draw_placebo(french(), logit, seed)
        priced = fit(Prepared.of(plant(french(), minority, seed), FRENCH), minority, seed)
        found.append(head_ratio(priced))
        clear += priced.evidence[0].result.proxy_effect.is_clear
    ratios: Floats = np.array(found)[:, 0]
    held = np.abs(np.log(ratios / PLANTED)) <= 1.96 * np.array(found)[:, 1]
    return [name, f"{ratios.mean():.3f}", f"{held.sum()} of {DRAWS}", f"{clear} of {DRAWS}"]


PLANTED_HEADERS = ["Planted ratio of 1.25", "Heads' mean ratio", "Interval holds it", "Headline claims an effect"]
FRENCH_HEADERS = ["Estimator", *FRENCH_PLACEBOS, "Headline claims an effect", "Headline says it disagrees"]


def main() -> None:
    variants = {
        "residual": {},
        "residual, learned bands": {"transform": {}},
        "residual, boosted heads": {"fit": {"heads": "boosted"}},
    }
    show(FRENCH_HEADERS, (french_row(name, spec) for name, spec in variants.items()), "freMTPL2: mean move")
    belgian = [
        ("Counts, young and malus", "nclaims", "poisson", _YOUNG_AND_MALUS),
        ("Amounts, new and strong cars", "amount", "tweedie", _NEW_AND_STRONG),
    ]
    headers = [
        "beMTPL97",
        "Mean move",
        "Mean size against stated noise",
        "Minority's interval holds 0",
        "Headline claims an effect",
    ]
    show(headers, (_belgian_row(*case) for case in belgian))
    show(["beMTPL97's amounts, three groups", "Mean move", "Effect claimed"], map(_three_group_row, THREE_GROUPS))
    show(PLANTED_HEADERS, (planted_row(name, logit) for name, logit in FRENCH_PLACEBOS.items()))
