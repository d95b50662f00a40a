"""Times in a tariff's life. A time with no zone is in UTC, and a date is its first moment in UTC."""

import re
from datetime import UTC, date, datetime
from typing import Annotated

from pydantic import BeforeValidator

_EXAMPLE = "write an ISO 8601 time, such as 2027-01-01 or 2027-01-01T00:00:00+01:00"
_FIRST_YEAR, _LAST_YEAR = 1970, 2999
# Python takes any character between a date and its time, so it would read 2027-03-01+01:00 as one o'clock.
_DATE_AND_ANY_TIME = re.compile(r"\d{4}-?\d\d-?\d\d([T ]\d.*)?")


def read_moment(given: object) -> datetime:
    """Raises ValueError for anything else, such as a number."""
    text = given.isoformat() if isinstance(given, date) else given
    if not (isinstance(text, str) and _DATE_AND_ANY_TIME.fullmatch(text.strip().upper())):
        raise ValueError(_EXAMPLE)
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(_EXAMPLE) from None
    if not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
        raise ValueError(f"the year must be from {_FIRST_YEAR} to {_LAST_YEAR}")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


Moment = Annotated[datetime, BeforeValidator(read_moment)]


def in_words(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S} UTC"
