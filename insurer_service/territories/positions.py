"""Reads the areas' latitudes and longitudes, and finds those that cannot be right."""

import re

import numpy as np

from shared.errors import InputError, quoted
from shared.records import Flags, Floats
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.table import Table
from shared.tables.text import fold

EARTH_RADIUS_KM = 6371.0
_LARGEST_DEGREES = np.array([[90.0], [180.0]])
# No insurer's typical area lies nearer to a pole.
_INHABITED_LATITUDE = 72
# The usual region holds the middle 90% of the areas, and reaches this share of its size and these degrees further.
_MARGIN_SHARE, _MARGIN_DEGREES = 0.5, 0.5
_LATITUDE_NAME, _LONGITUDE_NAME = r"\b(lat|latitude)\b", r"\b(lon|long|lng|longitude)\b"
_NO_POSITION = "Those areas count as having no position."


def as_points(positions: Floats) -> Floats:
    """Turn degrees, as (2, areas), into points in space, as (areas, 3). Distances between those are in kilometres."""
    latitude, longitude = np.radians(positions)
    unit = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return np.asarray(EARTH_RADIUS_KM * np.transpose(unit))


def _is_impossible(positions: Floats) -> Flags:
    return np.asarray((np.abs(positions) > _LARGEST_DEGREES).any(axis=0))


def _check_columns(given: Floats, names: list[str]) -> None:
    """Refuse columns that are swapped as a whole, or that do not hold degrees."""
    first, second = map(quoted, names)
    if not given.size:
        raise InputError(f"No area has both {first} and {second}. Fill them, or leave out territory.position.")
    says_so = re.search(_LONGITUDE_NAME, fold(names[0])) and re.search(_LATITUDE_NAME, fold(names[1]))
    typical_first, typical_second = np.median(np.abs(given), axis=1)
    is_better_swapped = typical_second <= _INHABITED_LATITUDE < typical_first <= 180
    if says_so or is_better_swapped:
        raise InputError(
            f"The coordinates seem swapped: {first} holds longitudes, and {second} latitudes. In territory.position, "
            "the latitude comes first."
        )
    if _is_impossible(given).mean() > 0.5:
        raise InputError(
            f"Most values of {first} and {second} are impossible as a latitude and a longitude. Give them in degrees, "
            "such as 41.88 and -87.63."
        )


def _is_in_usual_region(positions: Floats, usual: Floats) -> Flags:
    low, high = np.quantile(usual, [0.05, 0.95], axis=1, keepdims=True)
    margin = _MARGIN_SHARE * (high - low) + _MARGIN_DEGREES
    return np.asarray(((positions >= low - margin) & (positions <= high + margin)).all(axis=0))


def read_positions(table: Table, names: list[str], warnings: list[str]) -> Floats:
    """Return each row's latitude and longitude, as (2, rows). Both are NaN where they are empty or cannot be right."""
    positions = np.array([require_readable(table, name, try_numbers(table, name)).values for name in names])
    # Systems write 0, 0 where they know no position.
    is_empty = np.isnan(positions).any(axis=0) | (positions == 0).all(axis=0)
    given = positions[:, ~is_empty]
    _check_columns(given, names)

    usual = given[:, ~_is_impossible(given)]
    is_outside = ~is_empty & ~_is_in_usual_region(positions, usual)
    is_swapped = is_outside & _is_in_usual_region(positions[::-1], usual)
    is_impossible = ~is_empty & ~is_swapped & _is_impossible(positions)
    faults = {"are empty or 0, 0": is_empty, "seem swapped": is_swapped, "are impossible": is_impossible}
    for fault, rows in faults.items():
        if rows.any():
            warnings.append(f"In the file of areas, the coordinates {fault} in {table.where(rows)}. {_NO_POSITION}")
    positions[:, is_empty | is_swapped | is_impossible] = np.nan
    return positions
