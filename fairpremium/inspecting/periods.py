"""Finds the dates between which a policy ran, and the date of the extract."""

from dataclasses import dataclass
from datetime import date
from itertools import permutations

import numpy as np

from fairpremium.inspecting import names
from fairpremium.inspecting.columns import Column
from fairpremium.inspecting.names import named
from insurer_service.portfolios.periods import DAYS_A_YEAR, Periods

_LONGEST_USUAL_DAYS = 3 * DAYS_A_YEAR
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True)
class Dates:
    start: Column
    end: Column
    is_named: bool

    @property
    def periods(self) -> Periods:
        return Periods.of(self.start.days, self.end.days, end_inclusive=False)

    @property
    def needs_order(self) -> bool:
        return self.start.needs_order and self.end.needs_order


@dataclass(frozen=True)
class AsOf:
    day: date
    reason: str
    is_sure: bool


def _is_period(start: Column, end: Column) -> bool:
    if not np.isfinite(start.days).all() or named(end, names.EXTRACT):
        return False
    periods = Periods.of(start.days, end.days, end_inclusive=False)
    return bool(np.mean(periods.end >= periods.start) > 0.99)


def guess_dates(columns: list[Column]) -> Dates | None:
    dated = [each for each in columns if each.kind == "date" and not named(each, names.CLAIM, names.AFTER_A_CLAIM)]
    pairs = [(start, end) for start, end in permutations(dated, 2) if _is_period(start, end)]
    # A column that is mostly empty, such as a cancellation's date, comes after one that is filled.
    pairs.sort(key=lambda pair: pair[1].empty)
    for start, end in pairs:
        if named(start, names.START) and named(end, names.END):
            return Dates(start, end, is_named=True)
    for start, end in pairs:
        if 0 < np.median(end.days - start.days) <= _LONGEST_USUAL_DAYS:
            return Dates(start, end, is_named=False)
    return None


def _stated_extract(columns: list[Column]) -> AsOf | None:
    for column in columns:
        if column.kind == "date" and column.distinct == 1 and not column.empty and named(column, names.EXTRACT):
            return AsOf(date.fromordinal(int(column.days[0])), f"the date in {column.name}", not column.needs_order)
    return None


def guess_as_of(columns: list[Column], dates: Dates, claim_date: Column | None) -> AsOf | None:
    """None where nothing shows that some policies were still running."""
    if stated := _stated_extract(columns):
        return stated
    periods, today = dates.periods, date.today().toordinal()
    is_open = periods.open_ends(today)
    if claim_date:
        event, days = "claim", claim_date.days
    elif is_open.any():
        event, days = "date in the file", np.append(periods.start, periods.end[~is_open])
    else:
        event, days = "start", periods.start
    last = days[days <= today].max(initial=0) or today
    if is_open.any():
        sign = f"{is_open.sum():,} policies are still open"
    elif claim_date and periods.years_until(last).sum() < (1 - _NOTABLE_SHARE) * periods.years.sum():
        sign = f"{(periods.end > last).sum():,} policies end after the last claim"
    elif (periods.end > today).any():
        sign = f"{(periods.end > today).sum():,} policies end after today"
    else:
        return None
    return AsOf(date.fromordinal(int(last)), f"{sign}. This is the latest {event}; put the extract's own date", False)
