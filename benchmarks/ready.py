"""From the request for a model to a ready one, against glum's two fits. Medians of five."""

from collections.abc import Callable
from statistics import median
from typing import Any

import pandas as pd
import polars as pl
from glum import GeneralizedLinearRegressor

from benchmarks.books import FRENCH_LEVELS, FRENCH_NUMBERS, FRENCH_SPEC, french
from benchmarks.harness import ROUNDS, codes_of, load, privatized, running, seconds, show, time_model


def glum_factors(frame: pl.DataFrame) -> pd.DataFrame:
    factors = pd.DataFrame({name: pd.Categorical(frame[name].to_numpy()) for name in FRENCH_LEVELS})
    for name in FRENCH_NUMBERS:
        factors[name] = ((frame[name] - frame[name].mean()) / frame[name].std()).to_numpy()
    return factors


def glum_fits(frame: pl.DataFrame) -> Callable[[], None]:
    reported, factors = privatized(codes_of(frame["group"]), 0.8, 0), glum_factors(frame)
    exposure = frame["Exposure"].to_numpy()
    rate = frame["ClaimNb"].to_numpy() / exposure
    groups = [(factors[rows], rate[rows], exposure[rows]) for rows in (reported == 0, reported == 1)]

    def fit() -> None:
        for x, y, weight in groups:
            GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True).fit(x, y, sample_weight=weight)

    return fit


def main() -> None:
    frame, times = french(), dict[str, list[Any]]()
    glum, sets = glum_fits(frame), {"exact": {}, "private": {"release_epsilon": 10}}
    with running() as (_, custodian, actuary):
        portfolios = {
            n: load(custodian, actuary, n, frame, "group", keep_probability=0.8, **own) for n, own in sets.items()
        }
        for seed in range(ROUNDS):
            times.setdefault("glum", []).append(seconds(glum))
            for name, portfolio in portfolios.items():
                # With one seed, a private fit would be a free repeat.
                times.setdefault(name, []).append(time_model(actuary, portfolio, name, FRENCH_SPEC | {"seed": seed}))
    baseline, medians = (
        median(times["glum"]),
        {name: list(map(median, zip(*times[name], strict=True))) for name in sets},
    )
    show(
        ["Attribute set", "The TTP's fit", "Request to ready", "glum's two fits", "Ratio"],
        (
            [name, *(f"{time:.1f} s" for time in (*own, baseline)), f"{own[1] / baseline:.2f}"]
            for name, own in medians.items()
        ),
    )
