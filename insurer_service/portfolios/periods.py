"""When each policy row was in force, in day numbers."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from insurer_service.spec import CalendarYear, ExposureDates
from shared.errors import InputError, quoted
from shared.records import Flags, Floats
from shared.tables.dates import read_days
from shared.tables.numbers import complete_numbers
from shared.tables.table import Table

DAYS_A_YEAR = 365
_FIRST_YEAR, _LAST_YEAR = 1900, 2200
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
# A system that cannot store an empty date stores its own zero, which is this or earlier.
_LATEST_ZERO_DATE = date(1904, 1, 1).toordinal()
_FAR_YEARS, _LONGEST_TERM_YEARS = 10, 50


@dataclass(frozen=True)
class Periods:
    start: Floats
    # Infinite where the file gives no end.
    end: Floats
    end_inclusive: bool

    @classmethod
    def of(cls, start: Floats, end: Floats, end_inclusive: bool) -> "Periods":
        """An end at a system's zero date is no end."""
        is_zero = (end < start) & ((end <= _LATEST_ZERO_DATE) | (end == _UNIX_EPOCH))
        return cls(start, np.where(is_zero, np.inf, end), end_inclusive)

    def years_until(self, day: float) -> Floats:
        """Return the years of each period that had passed by this day."""
        days = np.minimum(self.end, day) - self.start + self.end_inclusive
        return np.asarray(np.maximum(days, 0) / DAYS_A_YEAR)

    @property
    def years(self) -> Floats:
        return self.years_until(np.inf)

    def open_ends(self, today: float) -> Flags:
        """Mark the ends that stand for "still in force": empty, or far ahead and no real term's end."""
        is_open = self.end > today + _FAR_YEARS * DAYS_A_YEAR
        far = np.flatnonzero(is_open & (self.years <= _LONGEST_TERM_YEARS))
        days_to_new_year = _days_from_year_end(self.end[far])
        is_open[far] = days_to_new_year <= 1
        return is_open


def _days_from_year_end(days: Floats) -> Floats:
    """0 for 31 December, 1 for 1 January, and so on."""
    next_days = (days + 1 - _UNIX_EPOCH).astype("int64").astype("datetime64[D]")
    return np.asarray((next_days - next_days.astype("datetime64[Y]")).astype(float))


def _first_days(years: Floats) -> Floats:
    first_days = (years - 1970).astype("int64").astype("datetime64[Y]").astype("datetime64[D]")
    return np.asarray(first_days.astype(float) + _UNIX_EPOCH)


def _calendar_years(table: Table, name: str) -> Periods:
    years = complete_numbers(table, name)
    if (unusable := (years % 1 != 0) | (years < _FIRST_YEAR) | (years > _LAST_YEAR)).any():
        raise InputError(
            f"Column {quoted(name)} should hold calendar years, such as 2024, but does not in {table.where(unusable)}."
        )
    return Periods(_first_days(years), _first_days(years + 1) - 1, end_inclusive=True)


def read_periods(table: Table, columns: ExposureDates | CalendarYear, section: str) -> Periods:
    """`section` is the spec's key for these columns, which errors name."""
    if isinstance(columns, CalendarYear):
        return _calendar_years(table, columns.year)
    start, end = read_days(table, [columns.start, columns.end], columns.order, section, open_ended=columns.end)
    return Periods.of(start, end, columns.end_inclusive)
