"""Simulated names for the people of a book, and the attribute set that the TTP would make of them."""

from functools import cache

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, as_table, public_book
from shared.records import Floats, Indices
from ttp_service.custody.attributes import AttributeSet, add_people
from ttp_service.custody.spec import Sensitive

# In the order of a `StateBook`'s groups.
RACES = ["white", "black", "hispanic", "asian", "other"]
COLUMNS = {"surname": "last_name", "first": "first_name"}
SENSITIVE = {"column": "race", "names": COLUMNS, "keep_probability": 1}
_FILES = {"last_name": "surnames", "first_name": "first_names"}


@cache
def _chances(column: str, source: str) -> tuple[pl.Series, Floats]:
    """The names, and (races, names) their chances. The voters' shares are spread over the census's counts."""
    census = public_book(f"us/{_FILES[column]}").drop_nulls("name")
    if source == "voters":
        census = public_book(f"us/voter_{_FILES[column]}").join(census.select("name", "count"), "name").sort("name")
    people = census.select(pl.col(RACES) * pl.col("count")).to_numpy().T
    return census["name"].replace("ALL OTHER NAMES", "QXZUNLISTED"), people / people.sum(axis=1, keepdims=True)


def draw_names(true: Indices, seed: int, source: str = "census") -> pl.DataFrame:
    generator, columns = np.random.default_rng([seed, 2]), {}
    for column in _FILES:
        names, chances = _chances(column, source)
        chosen = np.zeros(len(true), int)
        for group in np.unique(true):
            chosen[true == group] = generator.choice(len(names), np.count_nonzero(true == group), p=chances[group])
        columns[column] = names.gather(chosen)
    return pl.DataFrame(columns)


def set_of_names(prepared: Prepared, names: pl.DataFrame, /, seed: int = 0, **sensitive: object) -> AttributeSet:
    """`names` has one row for each of the request's."""
    spec = Sensitive.model_validate(SENSITIVE | sensitive)
    study = np.random.default_rng([seed, 3])
    return add_people(None, as_table(names), [spec], prepared.request.pseudonyms, study, release_epsilon=None)[0]


def bifsg(names: pl.DataFrame, area_shares: Floats) -> Floats:
    """(four races, people): the usual inferred probabilities, from the census's tables and each person's area."""
    joint = area_shares + 1e-9
    for column in _FILES:
        listed, chances = _chances(column, "census")
        positions = names[column].replace_strict(listed, pl.int_range(len(listed), eager=True)).to_numpy()
        joint = joint * (chances[:4, positions] + 1e-12)
    return joint / joint.sum(axis=0)
