"""Finds each row's name in a table."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from shared.records import Flags, Indices
from shared.tables.table import Table
from ttp_service.names.spec import Part
from ttp_service.names.spelling import SPECIAL_WORDS, is_company, spellings
from ttp_service.names.tables import NameTable

# In place of a position in the table.
UNLISTED, NO_NAME, COMPANY = -1, -2, -3


@dataclass(frozen=True)
class Found:
    # For each row, its name's position in the table, or one of the three codes.
    positions: Indices

    @property
    def is_listed(self) -> Flags:
        return np.asarray(self.positions >= 0)

    @property
    def is_company(self) -> Flags:
        return np.asarray(self.positions == COMPANY)

    def share_listed(self, is_person: Flags) -> float:
        """Among the rows that have a name."""
        named = is_person & (self.positions >= UNLISTED)
        return float(self.is_listed[named].mean()) if named.any() else 0.0


def _positions(keys: pl.Series, names: NameTable) -> Indices:
    listed = pl.DataFrame({"key": names.keys}).with_row_index("position")
    joined = pl.DataFrame({"key": keys}).join(listed, "key", "left", maintain_order="left")
    return np.array(joined["position"].cast(pl.Int32).fill_null(UNLISTED))


def _closer_look(texts: list[str], part: Part, names: NameTable) -> Indices:
    """Return the position of each text's first spelling that the table has."""
    tried = [None if is_company(text) else spellings(text, part) for text in texts]
    positions = np.array([COMPANY if keys is None else UNLISTED if keys else NO_NAME for keys in tried], np.int32)
    owner = np.repeat(np.arange(len(texts)), [len(keys or ()) for keys in tried])
    found = _positions(pl.Series([key for keys in tried for key in keys or ()], dtype=pl.String), names)
    owners, first = np.unique(owner[found >= 0], return_index=True)
    positions[owners] = found[found >= 0][first]
    return positions


def find_texts(texts: pl.Series, part: Part, names: NameTable) -> Indices:
    """Most names are in the table as they stand, so only the others are taken apart."""
    capitals = texts.str.to_uppercase()
    positions = _positions(capitals, names)
    is_plain = capitals.str.contains(r"^[A-Z]{2,}$") & ~capitals.is_in(SPECIAL_WORDS)
    positions[texts.is_null().to_numpy()] = NO_NAME
    odd = np.flatnonzero(~is_plain.fill_null(True).to_numpy())
    distinct = texts.gather(odd).unique(maintain_order=True)
    if len(odd):
        looked_at = _closer_look(distinct.to_list(), part, names)
        positions[odd] = texts.gather(odd).replace_strict(distinct, pl.Series(looked_at)).to_numpy()
    return positions


def find_names(table: Table, column: str, part: Part, names: NameTable) -> Found:
    cells = table.spellings(column)
    return Found(cells.by_row(find_texts(cells.texts, part, names)))
