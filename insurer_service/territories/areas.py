"""Reads a file of areas."""

from dataclasses import dataclass

import numpy as np

from insurer_service.spec import Territory
from insurer_service.territories.positions import read_positions
from shared import limits
from shared.errors import InputError, listing, quoted
from shared.records import Floats, Indices
from shared.tables.labels import Levels, read_levels
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.table import Table
from shared.tables.text import area_key


@dataclass(frozen=True)
class Areas:
    """One entry for each code. A value that is not known is NaN."""

    keys: list[str]
    labels: list[str]
    # (2, areas): latitudes and longitudes.
    positions: Floats | None
    # (populations, areas): shares that add up to 1.
    shares: Floats | None
    warnings: list[str]
    sha256: str


def _read_shares(table: Table, names: list[str], warnings: list[str]) -> Floats:
    counts = np.array([require_readable(table, name, try_numbers(table, name)).values for name in names])
    for name, column in zip(names, counts, strict=True):
        if (column < 0).any():
            raise InputError(f"The population {quoted(name)} is negative in {table.where(column < 0)}.")
    totals = counts.sum(axis=0)
    is_unknown = ~(totals > 0)
    if is_unknown.all():
        raise InputError("No area has a population. Fill those columns, or leave out territory.population.")
    if is_unknown.any():
        warnings.append(
            f"In the file of areas, the populations are empty or all zero in {table.where(is_unknown)}. Those areas "
            "count as having the book's average mix."
        )
    return np.asarray(counts / np.where(is_unknown, np.nan, totals))


def _row_of_each(table: Table, codes: Levels, values: Floats, warnings: list[str]) -> Indices:
    """Return the first row of each code. A code may be repeated only with the same values."""
    has_code = codes.codes >= 0
    if not has_code.any():
        raise InputError("No row has a code.")
    if not has_code.all():
        warnings.append(f"In the file of areas, there is no code in {table.where(~has_code)}. Those were left out.")
    rows = np.flatnonzero(has_code)
    first_rows = rows[np.unique(codes.codes[rows], return_index=True)[1]]
    first = first_rows[codes.codes]
    is_repeat = has_code & (first != np.arange(table.rows))
    differs = is_repeat & ~np.isclose(values, values[:, first], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)

    def named(marked: np.ndarray) -> str:
        labels = (quoted(codes.labels[code]) for code in np.unique(codes.codes[marked]))
        return f"{listing(labels)}, in {table.where(marked)}"

    if differs.any():
        raise InputError(
            f"Some codes are repeated with different values: {named(differs)}. Leading zeros do not tell codes apart. "
            "Keep one row for each area."
        )
    if is_repeat.any():
        warnings.append(f"In the file of areas, some codes are repeated: {named(is_repeat)}. Each counts once.")
    return first_rows


def _read(table: Table, options: Territory) -> Areas:
    warnings = [f"In the file of areas: {warning}" for warning in table.layout.warnings]
    codes = read_levels(table, options.column, limits.LEVELS_BEFORE_MERGING, area_key)
    positions = read_positions(table, options.position, warnings) if options.position else None
    shares = _read_shares(table, list(options.population.values()), warnings) if options.population else None
    rows = _row_of_each(table, codes, np.vstack([each for each in (positions, shares) if each is not None]), warnings)
    return Areas(
        codes.keys,
        codes.labels,
        positions=None if positions is None else positions[:, rows],
        shares=None if shares is None else shares[:, rows],
        warnings=warnings,
        sha256=table.layout.sha256,
    )


def read_areas(table: Table, options: Territory) -> Areas:
    try:
        return _read(table, options)
    except InputError as error:
        raise InputError(f"In the file of areas: {error}") from None
