"""A small world with its own tables of names, where every chance is known. The names are made up."""

import numpy as np
import polars as pl

LEVELS = ["hill", "lake", "plain"]
SURNAMES = {
    "Zorvath": [900, 60, 40],
    "Quillemby": [500, 300, 100],
    "Yarrowek": [50, 900, 50],
    "Xandrell": [100, 500, 300],
    "Wexmoor": [30, 70, 900],
    "Vulkerin": [300, 200, 500],
}
FIRST_NAMES = {"Ombrix": [700, 150, 150], "Jussaly": [150, 700, 150], "Kevrith": [150, 150, 700]}
TABLES = {"levels": LEVELS, "surname": SURNAMES, "first": FIRST_NAMES}
SENSITIVE = {"column": "people", "names": {"surname": "last", "first": "first"}, "name_table": TABLES}
SPEC = {"id": "id", "response": "claims", "family": "poisson", "features": ["zone", "car"]}
AUDITED = SPEC | {"current_premium": "today", "audit": {"reference": "hill", "fixed_expense": 0}}
MIXES = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.3, 0.1, 0.6], [0.4, 0.3, 0.3]])


def _draw(generator, table, true):
    chances = np.array(list(table.values()), float).T
    chances /= chances.sum(axis=1, keepdims=True)
    return np.array(list(table))[generator.multinomial(1, chances[true]).argmax(axis=1)]


def named_people(rows=40_000, seed=0, cost_ratios=(1, 1.5, 1)):
    """`today` is the fair price, with 40% more in the zone where most lake people live."""
    generator = np.random.default_rng(seed)
    zone, car = generator.integers(0, len(MIXES), rows), generator.integers(0, 3, rows)
    true = generator.multinomial(1, MIXES[zone]).argmax(axis=1)
    fair = 1 + 0.2 * zone + 0.3 * car
    columns = {
        "zone": np.array(list("ABCD"))[zone],
        "car": np.array(list("xyz"))[car],
        "last": _draw(generator, SURNAMES, true),
        "first": _draw(generator, FIRST_NAMES, true),
        "truth": np.array(LEVELS)[true],
        "fair": fair,
        "today": 100 * fair * np.where(zone == 1, 1.4, 1),
        "claims": generator.poisson(fair * np.array(cost_ratios)[true]),
    }
    return pl.DataFrame(columns).with_row_index("id")


def true_gap(frame, level):
    loadings = dict(frame.group_by("truth").agg(pl.col("today").sum() / pl.col("fair").sum()).rows())
    return loadings[level] / loadings["hill"] - 1
