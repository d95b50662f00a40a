"""Keyed pseudonyms, which the insurer and the TTP both derive from a person's id."""

import hashlib

import numpy as np
import polars as pl

from shared.modelling.design import distinct
from shared.records import Indices, Octets

SIZE = 16


def pseudonymise(ids: pl.Series, linkage_key: bytes) -> Octets:
    """(rows, 16), by keyed BLAKE2s. Without the key, short ids cannot be found by trying them all."""
    keyed = hashlib.blake2s(key=linkage_key, digest_size=SIZE, person=b"fp id 1")

    def digest(text: bytes) -> bytes:
        state = keyed.copy()
        state.update(text)
        return state.digest()

    texts = ids.cast(pl.Binary)
    chunks = (b"".join(map(digest, texts.slice(start, 10_000).to_list())) for start in range(0, len(ids), 10_000))
    return np.frombuffer(b"".join(chunks), np.uint8).reshape(-1, SIZE)


def _halves(pseudonyms: Octets) -> pl.DataFrame:
    return pl.DataFrame(np.ascontiguousarray(pseudonyms).view("<u8"), schema=["high", "low"], orient="row")


def people(pseudonyms: Octets) -> tuple[Indices, Indices]:
    """Each person's first row, and each row's person. People are numbered as they first appear."""
    halves = _halves(pseudonyms)
    first, person = distinct(halves["high"].to_numpy())
    low = halves["low"].to_numpy()
    if np.array_equal(low[first][person], low):
        return first, person
    # 64 bits are nearly always enough to tell people apart, and quicker.
    return distinct(person * len(person) + distinct(low)[1])


def look_up(wanted: Octets, known: Octets) -> Indices:
    """The row of each wanted pseudonym among distinct known ones, or −1."""
    found = _halves(wanted).join(_halves(known).with_row_index(), ["high", "low"], "left", maintain_order="left")
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy()
