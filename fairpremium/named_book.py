"""A simulated motor book with names and no recorded race, whose tariff overcharges by territory.

The names are drawn from the built-in tables, so they are nobody's in particular.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ttp_service.names.tables import built_in_tables

SPEC = """\
id = "id"
response = "claims"
family = "poisson"
features = ["zone", "car"]
current_premium = "premium"

[audit]
reference = "white"
fixed_expense = 0

[sensitive]
column = "race"
names = { surname = "last_name", first = "first_name" }
keep_probability = 1
"""
_SHARES = {"asian": 0.08, "black": 0.16, "hispanic": 0.2, "white": 0.56}
_CARS = {"small": 0.8, "medium": 1.0, "large": 1.3}
_ZONES = 40
# A zone with no white residents would pay this much more than its risk.
_SURCHARGE = 0.6


@dataclass(frozen=True)
class NamedBook:
    policies: pl.DataFrame
    # How much more each group pays than whites do, for the same risk.
    gaps: dict[str, float]


def named_book(rows: int = 200_000, seed: int = 0) -> NamedBook:
    generator, tables = np.random.default_rng(seed), built_in_tables("us-race")
    white = tables.levels.index("white")
    mixes = generator.dirichlet([3 * _SHARES[level] for level in tables.levels], _ZONES)
    zone, car = generator.integers(0, _ZONES, rows), generator.integers(0, len(_CARS), rows)
    race = generator.multinomial(1, mixes[zone]).argmax(axis=1)
    risk = 0.2 * generator.lognormal(0, 0.2, _ZONES)[zone] * np.array(list(_CARS.values()))[car]
    premium = 2000 * risk * (1 + _SURCHARGE * (1 - mixes[zone, white]))

    policies = {"id": pl.Series(np.arange(1, rows + 1))}
    for column, table in (("last_name", tables.by_part["surname"]), ("first_name", tables.by_part["first"])):
        chosen = np.zeros(rows, int)
        for group, counts in enumerate(table.counts.T):
            chosen[race == group] = generator.choice(len(counts), np.sum(race == group), p=counts / counts.sum())
        policies[column] = table.keys.gather(chosen).str.to_titlecase()
    policies |= {
        "zone": pl.Series([f"Z{number + 1:02}" for number in range(_ZONES)]).gather(zone),
        "car": pl.Series(list(_CARS)).gather(car),
        "premium": pl.Series(premium.round(2)),
        "claims": pl.Series(generator.poisson(risk)),
    }
    loadings = np.bincount(race, premium) / np.bincount(race, risk)
    gaps = dict(zip(tables.levels, (loadings / loadings[white] - 1).tolist(), strict=True))
    return NamedBook(pl.DataFrame(policies), gaps)
