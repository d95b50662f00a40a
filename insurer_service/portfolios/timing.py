"""Warnings where the exposure and the claims of an extract do not cover the same time."""

from datetime import date

import numpy as np
import polars as pl

from insurer_service.portfolios.exposure import ASK_FOR_AS_OF, Exposure
from insurer_service.portfolios.periods import DAYS_A_YEAR
from shared.errors import counted, quoted
from shared.records import Flags, Floats, Indices

_NOTABLE_SHARE = 0.01
# Chance leaves a stretch with this many expected claims empty once in 20,000 books.
_TELLING_CLAIMS = 10
_MONTH_DAYS, _LATEST_MONTHS = 30, 12
_FAR_FEWER, _CLEAR_SHORTFALL = 0.7, 3.5
# In log-likelihood.
_CLEARLY_BETTER = 6
_SHORTEST_YEARS = 7 / DAYS_A_YEAR


def _day(number: float) -> date:
    return date.fromordinal(int(number))


def _years(years: float) -> str:
    return f"{years:,.1f} years"


def what_was_cut(exposure: Exposure) -> list[str]:
    """Say what `as_of` did to the exposure."""
    as_of, done = exposure.spec.as_of, []
    if as_of is None or exposure.periods is None:
        return []
    if cut := int((exposure.term > exposure.earned).sum()):
        share = exposure.years_cut / exposure.term.sum()
        rows_that_end = counted(cut, "row that ends", "rows that end")
        done.append(f"cut {_years(exposure.years_cut)} of exposure ({share:.1%}) from {rows_that_end} later")
    if still_open := int(exposure.is_open.sum()):
        done.append(f"ended {still_open:,} open rows")
    return [f"The extract's date, {as_of}, {', and '.join(done)}."] if done else []


def past_today(exposure: Exposure) -> list[str]:
    """Without `as_of`, warn of exposure that has not run yet. With it, warn if that date has not come."""
    today, as_of = date.today(), exposure.spec.as_of
    if as_of and as_of > today:
        return [f"The extract's date, {as_of}, is in the future, so some exposure may have had no time for claims."]
    if as_of or exposure.periods is None:
        return []
    ahead = float(exposure.stated.sum() - exposure.until(today.toordinal()).sum())
    if ahead <= _NOTABLE_SHARE / 10 * exposure.stated.sum():
        return []
    return [
        f"Of the exposure, {_years(ahead)} ({ahead / exposure.stated.sum():.1%}) lie after today, and can have no "
        f"claims yet. That makes the prices too low. {ASK_FOR_AS_OF}"
    ]


def _outside_claims(exposure: Exposure, days: Floats) -> list[str]:
    """Warn of a long stretch of exposure before the first claim or after the last."""
    total, warnings = float(exposure.earned.sum()), []
    before, by_last = (float(exposure.until(day).sum()) for day in (days.min() - 1, days.max()))
    after, covered = total - by_last, by_last - before

    def is_telling(years: float) -> bool:
        return years > _NOTABLE_SHARE * total and len(days) * years > _TELLING_CLAIMS * covered

    if is_telling(after):
        remedy = "Check as_of, and that the claims file is complete." if exposure.spec.as_of else ASK_FOR_AS_OF
        warnings.append(
            f"Of the exposure, {_years(after)} ({after / total:.1%}) lie after the last claim, on {_day(days.max())}. "
            f"If those claims are not in the file, the prices are that much too low. {remedy}"
        )
    if is_telling(before):
        warnings.append(
            f"Of the exposure, {_years(before)} ({before / total:.1%}) lie before the first claim, on "
            f"{_day(days.min())}. If the claims file starts later than the policies, the prices are that much too low."
        )
    return warnings


def _late_reports(exposure: Exposure, days: Floats) -> list[str]:
    """Compare the latest months with those before them, and name the stretch that falls most clearly short."""
    last = exposure.spec.as_of.toordinal() if exposure.spec.as_of else days.max()

    def run_by(day: float) -> float:
        # Without periods, the exposure is taken to be spread evenly.
        return float(exposure.until(day).sum()) if exposure.periods else max(day - days.min() + 1, 0)

    total, shortfalls = run_by(last), []
    for months in range(1, _LATEST_MONTHS + 1):
        boundary = last - months * _MONTH_DAYS
        earlier_exposure, earlier_claims = run_by(boundary), int((days <= boundary).sum())
        if not earlier_claims or earlier_exposure < total / 4:
            break
        weight = total / earlier_exposure - 1
        found, expected = len(days) - earlier_claims, earlier_claims * weight
        if found < _FAR_FEWER * expected:
            shortfalls.append(((expected - found) / np.sqrt(expected * (1 + weight)), months, found, expected))
    if not shortfalls or max(shortfalls)[0] < _CLEAR_SHORTFALL:
        return []
    _, months, found, expected = max(shortfalls)
    return [
        f"The latest {'month' if months == 1 else f'{months} months'} up to {_day(last)} had {found:,} claims, where "
        f"the earlier ones suggest {expected:,.0f}. Some may not be reported yet, which makes the prices too low. "
        "An earlier as_of leaves those months out."
    ]


def against_claim_dates(exposure: Exposure, days: Floats) -> list[str]:
    """`days` are the dates of the claims that count."""
    if not len(days) or exposure.spec.exposure_counts_claims:
        return []
    return (_outside_claims(exposure, days) if exposure.periods else []) + _late_reports(exposure, days)


def unearned_by_claims(exposure: Exposure, claimed: Flags) -> list[str]:
    """For claims without dates: warn if they fit better when exposure stops where new business stops."""
    periods, stated = exposure.periods, exposure.stated
    if periods is None or exposure.spec.as_of or not (claimed := claimed & (stated > 0)).any():
        return []
    last_start = float(periods.start[claimed].max())
    earned = exposure.until(last_start)

    def log_likelihood(years: Floats) -> float:
        years = np.maximum(years, np.minimum(stated, _SHORTEST_YEARS))
        return float(np.log(years[claimed] / years.sum()).sum())

    if log_likelihood(earned) - log_likelihood(stated) < _CLEARLY_BETTER:
        return []
    return [
        f"The policies that run past {_day(last_start)} have too few claims for their exposure, as if the extract was "
        f"made about then. The prices would be about {1 - earned.sum() / stated.sum():.0%} too low. {ASK_FOR_AS_OF}"
    ]


def lost_last_days(exposure: Exposure, person: Indices) -> list[str]:
    """Warn if a policy's periods follow each other a day apart, which shows that an end is the last day of cover."""
    dates, periods = exposure.spec.exposure_dates, exposure.periods
    if dates is None or periods is None or dates.end_inclusive or person.max() + 1 == len(person):
        return []
    rows = pl.DataFrame({"person": person, "start": periods.start, "end": periods.end}).sort("person", "start")
    gaps = rows.select(pl.col("start") - pl.col("end").shift().over("person")).to_series()
    lost = int((gaps == 1).sum())
    if lost <= (gaps == 0).sum() or lost < _NOTABLE_SHARE * len(person):
        return []
    return [
        f"In {lost:,} rows, a period starts the day after the same id's last one ended. So {quoted(dates.end)} seems "
        "to be the last day of cover, and each row loses a day. Set exposure_dates.end_inclusive = true."
    ]
