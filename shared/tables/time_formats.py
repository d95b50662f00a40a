"""The dates and times of Stata, SAS and SPSS files, which are numbers with a display format.

Each program has hundreds of spellings, but the format's family alone says what the number counts and from when.
"""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import partial

Converter = Callable[[float], str]
_STATA_AND_SAS_EPOCH = datetime(1960, 1, 1)
_SPSS_EPOCH = datetime(1582, 10, 14)
_DAY_SECONDS = 86_400
_STATA_WEEKS = 52
# Stata's %tC counts these. Each was added just before the first day of this month.
_LEAP_SECONDS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_LEAP_MILLISECONDS = [
    1000 * ((datetime.fromisoformat(f"{month}-01") - _STATA_AND_SAS_EPOCH).total_seconds() + earlier)
    for earlier, month in enumerate(_LEAP_SECONDS.split())
]


class UnknownCalendarError(ValueError):
    """A Stata business calendar, which is defined outside the file."""


def _moment(epoch: datetime, seconds: float) -> datetime:
    try:
        return epoch + timedelta(seconds=seconds)
    except OverflowError:
        return datetime.max.replace(microsecond=0) if seconds > 0 else datetime.min


def _date(epoch: datetime, unit_seconds: float, count: float) -> str:
    return str(_moment(epoch, count * unit_seconds).date())


def _date_and_time(epoch: datetime, unit_seconds: float, count: float) -> str:
    return str(_moment(epoch, count * unit_seconds))


def _time(unit_seconds: float, count: float) -> str:
    """A time may be a duration, so its hours go past 24."""
    seconds = round(abs(count) * unit_seconds)
    return f"{'-' * (count < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _stata_time_of_day(milliseconds: float) -> str:
    return _time(0.001, milliseconds % (1000 * _DAY_SECONDS))


def _with_leap_seconds(milliseconds: float) -> str:
    leaps = sum(milliseconds >= moment for moment in _LEAP_MILLISECONDS)
    return _date_and_time(_STATA_AND_SAS_EPOCH, 0.001, milliseconds - 1000 * leaps)


def _first_day(periods_a_year: int, count: float) -> str:
    """Stata counts weeks, months, quarters and half-years from 1960."""
    years, period = divmod(int(count // 1), periods_a_year)
    year = min(max(1960 + years, date.min.year), date.max.year)
    if periods_a_year == _STATA_WEEKS:
        return str(date(year, 1, 1) + timedelta(weeks=period))
    return str(date(year, 1 + period * 12 // periods_a_year, 1))


def _no_calendar(count: float) -> str:
    raise UnknownCalendarError


_DAYS = partial(_date, _STATA_AND_SAS_EPOCH, _DAY_SECONDS)
# The first pattern that matches decides. A year, a weekday or a month's number is a plain number already.
_STATA: dict[str, Converter] = {
    r"%-?t[cC](?:[HhMmSs:._]|[AaPp]\.?[Mm]\.?)*[HhS](?:[HhMmSs:._]|[AaPp]\.?[Mm]\.?)*": _stata_time_of_day,
    r"%-?tc.*": partial(_date_and_time, _STATA_AND_SAS_EPOCH, 0.001),
    r"%-?tC.*": _with_leap_seconds,
    r"%-?t?d.*": _DAYS,
    r"%-?tw.*": partial(_first_day, _STATA_WEEKS),
    r"%-?tm.*": partial(_first_day, 12),
    r"%-?tq.*": partial(_first_day, 4),
    r"%-?th.*": partial(_first_day, 2),
    r"%-?tb.*": _no_calendar,
}
# The international formats start with EUR, or with a language.
_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
_ISO = "(?:E|B|IS|ND)8601"
_SAS_DATES = (
    "DATE|DAY|DOWNAME|H(?:EB)?DATE|JUL(?:DAY|IAN)|PDJUL[GI]|MINGUO|NENGO|MON(?:NAME|TH|YY)|QTRR?|YEAR|YYMON|YYQR?[A-Z]?"
    "|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM)[BCDNPS]?|WEEK(?:DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|NLDATE[A-Z]*"
    f"|J(?:DATE|NENGO)[A-Z]*|{_ISO}DA|{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_DATES_AND_TIMES = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*|JDATET[A-Z]*"
    f"|{_ISO}(?:D[NTXZ]|LX)|{_LANGUAGE}DFDT"
)
_SAS_TIMES = f"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|JTIME[A-Z]*|{_ISO}(?:T[MXZ]|LZ)"
_WIDTH = r"\d*(?:\.\d*)?"
_SAS: dict[str, Converter] = {
    f"(?i:{_SAS_DATES_AND_TIMES}){_WIDTH}": partial(_date_and_time, _STATA_AND_SAS_EPOCH, 1),
    f"(?i:{_SAS_DATES}){_WIDTH}": _DAYS,
    f"(?i:{_SAS_TIMES}){_WIDTH}": partial(_time, 1),
}
_SPSS: dict[str, Converter] = {
    f"(?:DATETIME|YMDHMS){_WIDTH}": partial(_date_and_time, _SPSS_EPOCH, 1),
    f"(?:[AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}": partial(_date, _SPSS_EPOCH, 1),
    f"[DM]?TIME{_WIDTH}": partial(_time, 1),
}
_FAMILIES = {"dta": _STATA, "sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS}


def converter_for(reader: str, display_format: str) -> Converter | None:
    """Return what writes such a number as text, or None if it is no date or time."""
    for pattern, converter in _FAMILIES[reader].items():
        if re.fullmatch(pattern, display_format.strip()):
            return converter
    return None
