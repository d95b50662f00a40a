"""Keyed pseudonyms, which the insurer and the TTP both derive from a person's id."""

import hashlib
from collections import deque
from itertools import repeat

import numpy as np
import polars as pl

from shared.design.design import distinct
from shared.records import Indices, Octets

SIZE = 16
_CHUNK = 2000
_JOINED_AT_ONCE = 1_000_000


def pseudonymise(ids: pl.Series, linkage_key: bytes) -> Octets:
    """(rows, 16), by keyed BLAKE2s. Without the key, short ids cannot be found by trying them all."""
    keyed = hashlib.blake2s(key=linkage_key, digest_size=SIZE, person=b"fp id 1")

    texts, found = ids.cast(pl.Binary), np.empty((len(ids), SIZE), np.uint8)
    for start in range(0, len(ids), _CHUNK):
        # Mapped step by step, so that no Python function is called for each id.
        chunk = texts.slice(start, _CHUNK).to_list()
        states = list(map(hashlib.blake2s.copy, repeat(keyed, len(chunk))))
        deque(map(hashlib.blake2s.update, states, chunk), 0)
        found[start : start + _CHUNK] = np.frombuffer(b"".join(map(hashlib.blake2s.digest, states)), np.uint8).reshape(
            -1, SIZE
        )
    return found


def _halves(pseudonyms: Octets) -> Indices:
    """(2, rows). One half is nearly always enough to tell people apart, and is quicker."""
    return np.ascontiguousarray(pseudonyms).view("<u8").T


def people(pseudonyms: Octets) -> tuple[Indices, Indices]:
    """Each person's first row, and each row's person. People are numbered as they first appear."""
    high, low = _halves(pseudonyms)
    high = np.ascontiguousarray(high)
    first, person = distinct(high)
    if len(first) == len(person) or np.array_equal(low[first][person], low):
        return first, person
    return distinct(person * len(person) + distinct(low)[1])


def _join(wanted: Indices, known: Indices) -> Indices:
    left, right = (pl.DataFrame({str(n): half for n, half in enumerate(side)}) for side in (wanted, known))
    found = left.join(right.with_row_index(), left.columns, "left", maintain_order="left")
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy()


def look_up(wanted: Octets, known: Octets) -> Indices:
    """The row of each wanted pseudonym among distinct known ones, or −1."""
    ours, theirs = _halves(wanted), _halves(known)
    if (slices := 1 + len(known) // _JOINED_AT_ONCE) == 1:
        return _join(ours, theirs)
    # A join's table takes several times the memory of its keys, so a large one goes by their first byte.
    rows, (our_slice, their_slice) = (
        np.empty(len(wanted), np.int64),
        (side[:, 0] % min(slices, 255) for side in (wanted, known)),
    )
    for number in range(min(slices, 255)):
        asked, held = np.flatnonzero(our_slice == number), np.flatnonzero(their_slice == number)
        rows[asked] = np.append(held, -1)[_join(ours[:, asked], theirs[:, held])]
    return rows
