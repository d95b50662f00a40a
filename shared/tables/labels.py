"""Columns that are text: levels and ids."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from shared.errors import InputError, quoted
from shared.records import Indices
from shared.tables.numbers import read_number
from shared.tables.table import DecimalMark, Table
from shared.tables.text import code_key, key_for

EMPTY = -1


@dataclass(frozen=True)
class Levels:
    """Sorted by key, so that the order depends neither on the rows' order nor on the spelling."""

    keys: list[str]
    # The most common spelling of each.
    labels: list[str]
    codes: Indices
    key: Callable[[str], str]


def read_levels(table: Table, name: str, most: int, key: Callable[[str], str] | None = None) -> Levels:
    """`key` says which spellings are one level. Without it, the column itself decides."""
    column = table.spellings(name)
    counts = column.counts().sort(["count", "text"], descending=[True, False])
    too_many = InputError(f"Column {quoted(name)} has {counts.height:,} levels; the limit is {most:,}.")
    if counts.height > 20 * most:
        raise too_many
    key = key or key_for(counts["text"].to_list())
    key_of = {text: key(text) for text in counts["text"]}
    labels = {own: text for text, own in reversed(key_of.items())}
    if len(labels) > most:
        raise too_many
    keys = sorted(labels)
    position = {own: index for index, own in enumerate(keys)}
    spelling = (
        column.texts.cast(pl.Enum(list(key_of)), strict=False).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
    )
    width = np.int16 if len(keys) < np.iinfo(np.int16).max else np.int32
    codes = np.array([*(position[own] for own in key_of.values()), EMPTY], width)[spelling]
    return Levels(keys, [" ".join(labels[own].split()) for own in keys], column.by_row(codes), key)


def twin_codes(table: Table, name: str, decimal: DecimalMark, fewest_rows: int) -> tuple[str, str] | None:
    """Two spellings in common use that are one number but may be two codes, such as 1.1 and 1.10, or 01 and 1."""
    counts = table.spellings(name).counts().filter(pl.col("count") >= fewest_rows)
    if not counts["text"].str.contains(r"^-?0\d|[.,]\d*[1-9]0+$").any():
        return None
    read = pl.Series([read_number(text, decimal) for text in counts["text"]], dtype=pl.Float64)
    common = counts.with_columns(value=read).drop_nulls().filter(pl.col("value").is_duplicated()).sort("value", "text")
    for texts in common.group_by("value", maintain_order=True).agg("text")["text"]:
        codes = {code_key(text): text for text in texts if re.fullmatch(r"-?\d+([.,]\d+)?", text)}
        if len(codes) > 1:
            first, second, *_ = codes.values()
            return first, second
    return None


def require_unrounded(table: Table, name: str) -> pl.Series:
    ids = (table.codes_behind(name) or table).cells(name)
    if not ids.str.contains("+", literal=True).any():
        return ids
    if (rounded := ids.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$").fill_null(False)).any():
        raise InputError(
            f"The id column {quoted(name)} was rounded to scientific notation in "
            f"{table.where(rounded.to_numpy())}. Export the ids again, as text."
        )
    return ids


def read_ids(table: Table, name: str | None) -> pl.Series:
    """Ids as written, or the row number. A spreadsheet's 17.0 is 17; 017 stays itself."""
    if name is None:
        return pl.int_range(1, table.rows + 1, eager=True).cast(pl.String)
    ids = require_unrounded(table, name)
    if ids.has_nulls():
        raise InputError(f"The id column {quoted(name)} is empty in {table.where(ids.is_null().to_numpy())}.")
    return canonical_ids(ids)


def canonical_ids(ids: pl.Series) -> pl.Series:
    if not ids.str.contains(r"[.,']").any():
        return ids
    # 17.000 is left alone: it may be seventeen thousand.
    return ids.str.replace(r"^(?:'(\d+)|(-?\d+)[.,]00?)$", "${1}${2}")
