"""The factors as the file has them: no thin level merged, and numbers in fine bands.

Today's tariff may follow a factor more closely than the model does. The audit holds the factors constant at this
finer grain, or a price that follows age within a band would pass for one that follows the group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.transforms.banding import fine_edges
from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor
from insurer_service.transforms.transform import Transform
from shared import limits
from shared.design.design import Design
from shared.records import Flags, Floats, Indices
from shared.tables.labels import read_levels
from shared.tables.text import area_key

_FEWEST_BANDS = 10
_MOST_BANDS = 100
_ROWS_PER_BAND = 200
# Beside the largest factor, the others have this many levels in all, or fewer if their products with its levels would
# be too many. Beyond that, the levels with the fewest rows share one.
_MOST_LEVELS = 5000
_MOST_PRODUCTS = 25_000_000
# The TTP learns no more of a banded number than which of this many equal slices of the book it is in.
_SLICES = 25


@dataclass(frozen=True)
class RawFactors:
    """The fitted rows' factors. The trees read `factors` and `columns`, and least squares reads `design`."""

    factors: list[Factor]
    columns: list[np.ndarray]
    design: Design
    # The rows in a level that the model merged with others.
    is_merged: Flags
    # (numbers, rows): where each banded number lies within its band, as a share of the book.
    positions: Floats


def _without_rarest(codes: Indices, most: int) -> Indices:
    """Renumber the levels from the commonest, and merge the rarest so that at most `most` are left."""
    counts = np.bincount(codes)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    return np.asarray(np.minimum(rank, most - 1)[codes])


def _levels(book: Book, names: list[str]) -> Iterator[tuple[LevelFactor, Indices]]:
    """Yield each categorical factor with its fitted rows' codes."""
    found = []
    for name in names:
        key = area_key if book.spec.is_territory(name) else None
        # An empty cell has the code −1.
        found.append(read_levels(book.table, name, limits.LEVELS_BEFORE_MERGING, key).codes[book.fitted_rows] + 1)
    counts = [int(codes.max()) + 1 for codes in found]
    largest = min(max(counts, default=1), limits.LEVELS_PER_FACTOR)
    room = min(_MOST_LEVELS, _MOST_PRODUCTS // largest)
    for position, (name, codes) in enumerate(zip(names, found, strict=True)):
        is_largest = position == np.argmax(counts)
        codes = _without_rarest(codes, largest if is_largest else max(room, _MOST_BANDS))
        labels = [str(code) for code in range(int(codes.max()) + 1)]
        room -= 0 if is_largest else len(labels)
        yield LevelFactor(name=name, labels=labels, codes={}, empty_code=None, reference=""), codes


def _bands(name: str, values: Floats) -> BandFactor:
    count = int(np.clip(len(values) // _ROWS_PER_BAND, _FEWEST_BANDS, _MOST_BANDS))
    edges = fine_edges(values[np.isfinite(values)], count)
    return BandFactor(name=name, decimal=".", accepts_empty=True, reference=0, edges=edges, empty_code=len(edges) + 1)


def _standardised(values: Floats) -> Floats:
    return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1))


def _in_merged_levels(book: Book, transform: Transform) -> Flags:
    """Flag the fitted rows that are in a level which the model made by merging thin ones."""
    is_merged = np.zeros(len(book.y), bool)
    for factor in transform.factors:
        if factor.kind == "levels":
            raw_levels = np.bincount(list(factor.codes.values()), minlength=len(factor.labels))
            # Thin levels that joined the largest one hardly change it, and it keeps its own name.
            has_new_name = [label not in factor.codes for label in factor.labels]
            if (was_made := (raw_levels > 1) & has_new_name).any():
                is_merged |= was_made[factor.from_table(book.table)]
    return is_merged[book.fitted_rows]


def _position(factor: BandFactor, values: Floats) -> Floats:
    """Return where each value lies within its band: the rank of its slice, less the mean rank in that band."""
    slices = np.searchsorted(fine_edges(values[np.isfinite(values)], _SLICES), values, side="right")
    counts = np.bincount(slices)
    ranks = ((np.cumsum(counts) - counts / 2) / len(values))[slices]
    bands = factor.bands(values)
    means = np.bincount(bands, ranks) / np.maximum(np.bincount(bands), 1)
    return np.where(np.isnan(values), 0, ranks - means[bands])


def _positions(transform: Transform, numeric: dict[str, Floats], rows: int) -> Floats:
    """Return the positions of the numbers that vary most within their bands, as (numbers, rows)."""
    found = [_position(factor, numeric[factor.name]) for factor in transform.factors if factor.kind == "bands"]
    varying = [position for position in found if position.std() > 1e-9]
    varying.sort(key=lambda position: -float(position.std()))
    return np.reshape(varying[: limits.AUDITED_NUMBERS], (-1, rows))


def raw_factors(book: Book, transform: Transform) -> RawFactors:
    """Read the fitted rows' factors at the file's own grain.

    An offset counts as one more number, since today's tariff may or may not use it.
    """
    rows = book.fitted_rows
    numeric = {each.name: each.from_table(book.table)[rows] for each in transform.factors if each.kind != "levels"}
    categorical = [name for name in book.spec.factors if name not in numeric]
    if book.offset is not None:
        numeric[str(book.spec.offset)] = np.log(book.offset[rows])
    factors: list[Factor] = []
    columns: list[np.ndarray] = []
    codes, sizes = [], []
    for name, values in numeric.items():
        bands = _bands(name, values)
        factors.append(bands)
        columns.append(values)
        codes.append(bands.bands(values))
        sizes.append(len(bands.labels))
    for factor, level_codes in _levels(book, categorical):
        factors.append(factor)
        columns.append(level_codes)
        codes.append(level_codes)
        sizes.append(len(factor.labels))
    count = int(book.fitted.sum())
    numbers = np.reshape([_standardised(values) for values in numeric.values()], (-1, count))
    design = Design(numbers=numbers, codes=np.reshape(codes, (-1, count)), sizes=sizes)
    is_merged = _in_merged_levels(book, transform)
    return RawFactors(factors, columns, design, is_merged, _positions(transform, numeric, count))
