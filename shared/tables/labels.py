"""Columns that are text: levels and ids."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from shared.errors import InputError, quoted
from shared.records import Indices
from shared.tables.table import Table
from shared.tables.text import level_key

EMPTY = -1


@dataclass(frozen=True)
class Levels:
    """Sorted by key, so that the order depends neither on the rows' order nor on the spelling."""

    keys: list[str]
    # The most common spelling of each.
    labels: list[str]
    codes: Indices


def read_levels(table: Table, name: str, most: int) -> Levels:
    cells = table.cells(name).alias("text")
    counts = cells.drop_nulls().value_counts().sort(["count", "text"], descending=[True, False])
    too_many = InputError(f"Column {quoted(name)} has {counts.height:,} levels; the limit is {most:,}.")
    if counts.height > 20 * most:
        raise too_many
    key_of = {text: level_key(text) for text in counts["text"]}
    labels = {key: text for text, key in reversed(key_of.items())}
    if len(labels) > most:
        raise too_many
    keys = sorted(labels)
    position = {key: index for index, key in enumerate(keys)}
    spelling = cells.cast(pl.Enum(list(key_of))).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    codes = np.array([*(position[key] for key in key_of.values()), EMPTY], np.int16)[spelling]
    return Levels(keys, [" ".join(labels[key].split()) for key in keys], codes)


def read_ids(table: Table, name: str | None) -> pl.Series:
    """Ids as written, or the row number. A spreadsheet's 17.0 is 17; 017 stays itself."""
    if name is None:
        return pl.int_range(1, table.rows + 1, eager=True).cast(pl.String)
    ids = table.cells(name)
    if ids.has_nulls():
        raise InputError(f"The id column {quoted(name)} is empty in {table.where(ids.is_null().to_numpy())}.")
    if (rounded := ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$")).any():
        raise InputError(
            f"The id column {quoted(name)} was rounded to scientific notation in "
            f"{table.where(rounded.to_numpy())}. Export the ids again, as text."
        )
    return canonical_ids(ids)


def canonical_ids(ids: pl.Series) -> pl.Series:
    if not ids.str.contains(r"[.,']").any():
        return ids
    # 17.000 is left alone: it may be seventeen thousand.
    return ids.str.replace(r"^(?:'(\d+)|(-?\d+)[.,]00?)$", "${1}${2}")
