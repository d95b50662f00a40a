"""Every error that a caller is meant to read. Anything else is a fault and is never shown."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from typing import SupportsInt


class ProblemError(Exception):
    """Its message becomes the `detail` of an RFC 9457 problem document."""

    status = 500


class InputError(ProblemError):
    status = 422


class UnauthorizedError(ProblemError):
    status = 401


class ForbiddenError(ProblemError):
    status = 403


class NotFoundError(ProblemError):
    status = 404


class ConflictError(ProblemError):
    status = 409


class TooLargeError(ProblemError):
    status = 413


class TooManyError(ProblemError):
    status = 429


class UnavailableError(ProblemError):
    status = 503


class RefusedFitError(InputError):
    """A guard or an estimator declined. `columns` index the design, whose names only the insurer has."""

    def __init__(self, message: str, columns: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.columns = [int(column) for column in columns]


def listing(items: Iterable[object], total: int | None = None, most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = ", ".join(str(item) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def counted(count: SupportsInt, one: str, several: str) -> str:
    """Put a count before the words that agree with it, as in "1 row has" and "2 rows have"."""
    return f"{int(count):,} {one if int(count) == 1 else several}"


def quoted(value: object) -> str:
    """A user's value for a message: in quotes, on one line, and short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def percent(share: float, signed: bool = False) -> str:
    """One decimal, or two where one would show nothing."""
    return format(share, ("+" if signed else "") + (".2%" if 0 < abs(share) < 0.00995 else ".1%")).replace("-", "−")


def suggestion(name: str, known: Iterable[str]) -> str:
    choices = list(known)
    nearest = get_close_matches(name[:100], choices, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean {quoted(nearest[0])}?"
    return f"choose from {listing(map(quoted, choices), len(choices), most=15)}"
