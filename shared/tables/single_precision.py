"""Numbers that were once stored in 32 bits.

A 32-bit 0.7 widens to 0.699999988079071, which lies below an edge at 0.7. Such a number gives itself away: it is
long, yet it fits 32 bits exactly. It is read as the short number that was meant.
"""

import numpy as np
import polars as pl

from shared.records import Floats

# A number that is written with more characters than this was not typed by a person.
LONGEST_TYPED = 12
# From here on, 32 bits hold whole numbers only.
_WHOLE_FROM = 2.0**23


def as_meant(number: float) -> float:
    """Return 0.7 for 0.699999988079071, and any ordinary number unchanged."""
    if not abs(number) < _WHOLE_FROM or len(repr(number)) <= LONGEST_TYPED:
        return number
    narrowed = np.float32(number)
    return float(str(narrowed)) if float(narrowed) == number else number


def all_as_meant(numbers: Floats) -> Floats:
    """Do the same for a whole column."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrowed = numbers.astype(np.float32)
        suspects = np.flatnonzero((narrowed == numbers) & (np.floor(numbers) != numbers))
    if not len(suspects):
        return numbers
    is_long = pl.Series(numbers[suspects]).cast(pl.String).str.len_bytes() > LONGEST_TYPED
    widened = suspects[is_long.to_numpy()]
    meant = numbers.copy()
    meant[widened] = pl.Series(narrowed[widened]).cast(pl.String).cast(pl.Float64).to_numpy()
    return meant


def edges_as_meant(edges: list[float]) -> list[float]:
    """A stored model may have learned its edges from widened numbers, and must band them as it did."""
    return [as_meant(edge) for edge in edges]
