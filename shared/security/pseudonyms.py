"""Keyed pseudonyms, which the insurer and the TTP both derive from a person's id."""

import hashlib

import numpy as np
import polars as pl

from shared.modelling.design import distinct
from shared.records import Indices, Octets

SIZE = 16


def pseudonymise(ids: pl.Series, linkage_key: bytes) -> Octets:
    """(rows, 16), by keyed BLAKE2b. Without the key, short ids cannot be found by trying them all."""
    keyed = hashlib.blake2b(key=linkage_key, digest_size=SIZE, person=b"fairpremium id 1")
    digests = bytearray()
    for text in ids.cast(pl.Binary):
        state = keyed.copy()
        state.update(text)
        digests += state.digest()
    return np.frombuffer(digests, np.uint8).reshape(-1, SIZE)


def _halves(pseudonyms: Octets) -> tuple[Indices, Indices]:
    halves = np.ascontiguousarray(pseudonyms).view("<u8")
    return halves[:, 0].copy(), halves[:, 1].copy()


def people(pseudonyms: Octets) -> tuple[Indices, Indices]:
    """Each person's first row, and each row's person. People are numbered as they first appear."""
    high, low = _halves(pseudonyms)
    first, position = distinct(high)
    if not np.array_equal(low[first][position], low):
        # Sorting on 64 bits is much faster, and nearly always enough.
        _, first, position = np.unique(pseudonyms, axis=0, return_index=True, return_inverse=True)
    opens = np.zeros(len(high), bool)
    opens[first] = True
    return np.flatnonzero(opens), (np.cumsum(opens) - 1)[first][position]


def look_up(wanted: Octets, known: Octets) -> Indices:
    """The row of each wanted pseudonym among distinct known ones, or −1."""
    _, person = people(np.vstack([known, wanted]))
    found = person[len(known) :]
    return np.where(found < len(known), found, -1)
