"""A simulated book whose true prices are known.

The model is section 4.1 of Lindholm, Richman, Tsanakas and Wüthrich, "A multi-task network approach
for calculating discrimination-free insurance prices".
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from shared.records import Floats

HEALTH_EDGES = [20, 31, 41, 51, 60, 71]
WOMEN = 0.45
_SMOKERS = 0.3
_WOMEN_AMONG_SMOKERS = 0.8
_WOMEN_AMONG_OTHERS = (WOMEN - _WOMEN_AMONG_SMOKERS * _SMOKERS) / (1 - _SMOKERS)


@dataclass(frozen=True)
class HealthBook:
    policies: pl.DataFrame
    # Rows: female, male.
    best_estimates: Floats
    fair: Floats
    unaware: Floats


def health_book(rows: int = 100_000, seed: int = 0, *, overdispersed: bool = False) -> HealthBook:
    generator = np.random.default_rng(seed)
    ages = np.arange(15, 81)
    density = np.exp(-(((ages - 45) / 20) ** 2) / 2)
    age = generator.choice(ages, rows, p=density / density.sum())
    smoker = generator.random(rows) < _SMOKERS
    women = np.where(smoker, _WOMEN_AMONG_SMOKERS, _WOMEN_AMONG_OTHERS)
    female = generator.random(rows) < women
    illness, other = np.exp(-2 + 0.004 * age + 0.1 * smoker), np.exp(-2 + 0.01 * age)
    female_rate = np.exp(-1.5) * ((age >= 20) & (age <= 40)) + np.exp(0.2) * illness + other
    male_rate = np.exp(-1.5) * (age >= 60) + illness + other
    frailty = generator.gamma(1, 1, rows) if overdispersed else 1
    policies = {
        "id": np.arange(1, rows + 1),
        "age": age,
        "smoker": np.where(smoker, "yes", "no"),
        "sex": np.where(female, "female", "male"),
        "claims": generator.poisson(np.where(female, female_rate, male_rate) * frailty),
    }
    return HealthBook(
        pl.DataFrame(policies),
        np.array([female_rate, male_rate]),
        fair=WOMEN * female_rate + (1 - WOMEN) * male_rate,
        unaware=women * female_rate + (1 - women) * male_rate,
    )
