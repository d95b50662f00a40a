"""The names of the verdicts and of the alternatives, and how an interval gets its verdict.

The report's page imports this and `findings` as a command starts, so they import nothing heavy.
"""

from collections.abc import Iterable

Interval = dict[str, float]

WITHIN = "within tolerance"
BEYOND = "beyond tolerance"
UNDECIDED = "not enough data"
BEST_TO_WORST = (WITHIN, UNDECIDED, BEYOND)

WITHOUT = "without"
CAPPED = "capped"
REFITTED = "refitted"
REBUILT = "rebuilt"
FAIR = "fair"
ALTERNATIVES = (WITHOUT, CAPPED, REFITTED, REBUILT, FAIR)


def judge(interval: Interval | None, tolerance: float) -> str:
    """Return whether the interval lies wholly within the tolerance, wholly beyond it, or neither.

    The tolerance holds on both sides of zero: if one group pays less, another pays more.
    """
    if interval is None:
        return UNDECIDED
    if interval["low"] > tolerance or interval["high"] < -tolerance:
        return BEYOND
    return WITHIN if -tolerance < interval["low"] and interval["high"] < tolerance else UNDECIDED


def worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=BEST_TO_WORST.index, default=UNDECIDED)
