"""Simulated people and claims on real ZIP codes, with their real populations, loss costs and premiums."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import public_book
from shared.records import Floats, Indices

AGE_RELATIVITIES = np.array([1.9, 1.3, 1.0, 0.8, 0.9])
CAR_RELATIVITIES = np.array([0.8, 1.0, 1.2, 1.5])
_WHITE_AGES = np.array([0.10, 0.17, 0.25, 0.26, 0.22])
_MINORITY_AGES = np.array([0.17, 0.24, 0.27, 0.20, 0.12])
_CARS = np.array([0.3, 0.35, 0.25, 0.1])
_RACES = ["white", "black", "hispanic", "asian", "other"]
_MEAN_FREQUENCY = 0.1
SPEC: dict[str, Any] = {
    "id": "id",
    "response": "claims",
    "family": "poisson",
    "features": ["zip", "age", "car"],
    "categorical": ["zip", "age", "car"],
}


def _simulated_areas(count: int) -> pl.DataFrame:
    """Areas around towns, with loss costs and populations that vary smoothly over the map and also on their own."""
    generator = np.random.default_rng(count)
    # The map grows with the number of areas, and 30,000 of them span about 25 degrees.
    side = 25 * np.sqrt(count / 30_000)
    towns = generator.random((count // 100, 2)) * side
    around_towns = towns[generator.integers(0, len(towns), count)] + generator.normal(0, 0.15, (count, 2))
    is_urban = generator.random(count) < 0.5
    points = np.where(is_urban[:, None], around_towns, generator.random((count, 2)) * side)

    def field() -> Floats:
        waves = generator.standard_t(2, (2, 200)) * 2
        return np.cos(points @ waves + generator.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10

    odds = np.exp([level + field() + generator.normal(0, 0.5, count) for level in (1.5, -0.5, -0.3, -1.2, -2)])
    residents = np.exp(generator.normal(8.5 + is_urban, 0.4)) * odds / odds.sum(axis=0)
    columns = {
        "zip": [f"{code:05}" for code in generator.permutation(100_000)[:count]],
        **dict(zip(_RACES, residents.round().astype(int), strict=True)),
        "loss_cost": 200 * np.exp(0.2 * field() + generator.normal(0, 0.08, count)),
        "latitude": (27 + points[:, 0]).round(4),
        "longitude": (-110 + 1.3 * points[:, 1]).round(4),
    }
    return pl.DataFrame(columns)


@cache
def areas(state: str) -> pl.DataFrame:
    """`state` is "illinois", "missouri", "both", or such as "simulated 30000"."""
    if state == "both":
        return pl.concat([areas("illinois"), areas("missouri")], how="diagonal_relaxed").unique(
            "zip", maintain_order=True
        )
    if state.startswith("simulated"):
        return _simulated_areas(int(state.split()[1]))
    return public_book(f"us/{state}")


def area_file(state: str, groups: int = 2) -> pl.DataFrame:
    """The codes, the positions, and the populations in columns named a, b and so on."""
    populations = dict(zip("abcde", _populations(state, groups), strict=False))
    return areas(state).select("zip", "latitude", "longitude").with_columns(**populations)


def territory(*, position: bool = True, groups: int = 2) -> dict[str, Any]:
    """The spec's section for an `area_file`. With no groups, it leaves the populations out."""
    section: dict[str, Any] = {"column": "zip"}
    section |= {"position": ["latitude", "longitude"]} if position else {}
    section |= {"population": {name: name for name in "abcde"[:groups]}} if groups else {}
    return {"territory": section}


def insurers(state: str) -> list[str]:
    return [name for name in areas(state).columns if name.startswith("premium_")]


def _populations(state: str, groups: int) -> Floats:
    """(groups, areas). Whites come first, and the last group takes in all the races that are left."""
    people = areas(state).select(_RACES).to_numpy().T.astype(float)
    return np.vstack([people[: groups - 1], people[groups - 1 :].sum(axis=0)])


def _draw(generator: np.random.Generator, chances: Floats) -> Indices:
    """One level for each column of `chances`."""
    lots = generator.random(chances.shape[1])
    return (lots > np.cumsum(chances, axis=0)[:-1]).sum(axis=0)


@dataclass(frozen=True)
class StateBook:
    state: str
    area: Indices
    age: Indices
    car: Indices
    # Each person's group, with 0 for whites, and (groups, people) the true chances of each given the factors.
    true: Indices
    chances: Floats
    # Each group's cost over whites' at the same factors.
    cost_ratios: Floats
    fair: Floats
    claims: Indices

    @classmethod
    def simulate(cls, state: str, rows: int, seed: int, cost_ratio: float = 1.0, groups: int = 2) -> "StateBook":
        generator = np.random.default_rng([seed, rows, groups])
        populations = _populations(state, groups)
        residents = populations.sum(axis=0)
        area = generator.choice(len(residents), rows, p=residents / residents.sum())
        shares = populations[:, area] / residents[area]
        true = _draw(generator, shares)
        ages = np.array([_WHITE_AGES, *[_MINORITY_AGES] * (groups - 1)])
        age = _draw(generator, ages[true].T)
        car = generator.choice(len(_CARS), rows, p=_CARS)
        chances = shares * ages[:, age]
        loss_costs = areas(state)["loss_cost"].to_numpy()[area]
        fair = _MEAN_FREQUENCY * loss_costs / loss_costs.mean() * AGE_RELATIVITIES[age] * CAR_RELATIVITIES[car]
        cost_ratios = np.array([1.0, *[cost_ratio] * (groups - 1)])
        claims = generator.poisson(fair * cost_ratios[true])
        return cls(state, area, age, car, true, chances / chances.sum(axis=0), cost_ratios, fair, claims)

    @property
    def frame(self) -> pl.DataFrame:
        codes = areas(self.state)["zip"].to_numpy()[self.area]
        columns = {"zip": codes, "age": self.age, "car": self.car, "claims": self.claims}
        return pl.DataFrame(columns).with_row_index("id")

    @property
    def unaware(self) -> Floats:
        return self.fair * (self.cost_ratios @ self.chances)

    def real_tariff(self, insurer: str) -> Floats:
        premiums = areas(self.state)[insurer].to_numpy()[self.area]
        return premiums * AGE_RELATIVITIES[self.age] * CAR_RELATIVITIES[self.car]

    def fair_tariff(self, fee_share: float = 0.0) -> Floats:
        """In money, at a mean of 500."""
        return 500 * (fee_share + (1 - fee_share) * self.fair / self.fair.mean())

    def true_gaps(self, tariff: Floats) -> Floats:
        """For each group but whites: how much more it pays than they do, for the same fair price."""
        loadings = np.bincount(self.true, tariff) / np.bincount(self.true, self.fair)
        return loadings[1:] / loadings[0] - 1
