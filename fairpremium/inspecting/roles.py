"""Finds the id, the attribute, the exposure, the response, the premium and the controls."""

from collections.abc import Iterable

import numpy as np

from fairpremium.inspecting import names
from fairpremium.inspecting.columns import Column
from fairpremium.inspecting.names import Guess, named
from shared import limits
from shared.records import Floats

_SEXES = {"m", "f", "h", "w", "male", "female", "man", "woman", "men", "women"}
_SEXES |= {"homme", "femme", "masculino", "feminino"}
_DAYS, _MONTHS = {"exposure_unit": "days"}, {"exposure_unit": "months"}
_LONGEST_USUAL_YEARS = 5
_MOST_PERIODS, _WIDEST_UNNAMED_SPAN = 40, 10


def _best(guesses: Iterable[Guess | None]) -> Guess | None:
    """The first sure guess, or else the first."""
    return min((guess for guess in guesses if guess), key=lambda guess: not guess.is_sure, default=None)


def as_attribute(column: Column) -> Guess | None:
    if not 2 <= column.distinct <= limits.SENSITIVE_LEVELS:
        return None
    if named(column, names.SEX) and column.distinct <= 6:
        return Guess(column, f"its name says sex, and it has {column.distinct} values")
    if sum(label.lower() in _SEXES for label in column.labels) >= max(2, column.distinct - 1):
        return Guess(column, f"its values are {column.detail}", is_sure=max(map(len, column.labels)) > 1)
    return Guess(column, "its name is that of a protected attribute") if named(column, names.OTHER_SENSITIVE) else None


def guess_attribute(columns: list[Column]) -> Guess | None:
    return _best(map(as_attribute, sorted(columns, key=lambda column: named(column, names.OTHER_SENSITIVE))))


def guess_id(columns: list[Column], rows: int) -> Guess | None:
    def as_id(column: Column) -> Guess | None:
        if column.empty or column.kind in ("date", "unclear") or (column.kind == "number" and not column.whole):
            return None
        if named(column, names.ID) and column.distinct > rows / 15:
            return Guess(column, f"its name says so, and it has {column.distinct:,} values in {rows:,} rows")
        is_counter = column.kind == "text" or bool((np.diff(column.values) > 0).all())
        is_unique = column.distinct == rows > 20 and is_counter and column is columns[0]
        return Guess(column, "it comes first, and no value repeats", is_sure=False) if is_unique else None

    return _best(map(as_id, columns))


def holds_years(column: Column) -> bool:
    return column.whole and column.least >= 1900 and column.most <= 2200


def _as_whole_exposure(column: Column, is_named: bool, span: str) -> Guess | None:
    """Whole years are how long a customer has been insured, unless the name says exposure outright."""
    if (named(column, "day") and (is_named or column.most <= 366)) or 360 <= column.most <= 366:
        return Guess(column, f"its name says a time, and {span} fits days", is_named, _DAYS)
    if named(column, "month") and (is_named or column.most <= 12):
        return Guess(column, f"its name says months, and it runs from {span}", is_named, _MONTHS)
    if not is_named:
        return None
    if column.median <= _LONGEST_USUAL_YEARS and column.most != 12:
        return Guess(column, f"its name says time at risk, and it runs from {span}")
    if column.most <= 36:
        return Guess(column, f"its name says time at risk, and {span} fits months", False, _MONTHS)
    return (
        Guess(column, f"its name says time at risk, and {span} may be days", False, _DAYS)
        if column.median <= 732
        else None
    )


def _as_exposure(column: Column) -> Guess | None:
    if column.kind != "number" or column.least < 0 or column.empty or column.has_text or holds_years(column):
        return None
    is_named, span = named(column, names.EXPOSURE), f"{column.least:g} to {column.most:g}"
    is_time = is_named or named(column, names.TIME_INSURED, names.DURATION)
    if named(column, names.AFTER_A_CLAIM, names.CLAIM):
        return None
    if is_time and (column.whole or named(column, "day|month")):
        return _as_whole_exposure(column, is_named, span)
    if is_time and column.most <= 1.1:
        return Guess(
            column, f"its name says a time, and it runs from {span}", is_named or named(column, names.TIME_INSURED)
        )
    if (is_named or named(column, names.TIME_INSURED)) and column.median <= _LONGEST_USUAL_YEARS:
        return Guess(column, f"its name says time at risk, and it runs from {span}", is_named)
    if not column.whole and column.most == 1 and np.mean(column.values == 1) > 0.2 and column.distinct > 10:
        return Guess(column, "it is a fraction, and often exactly 1", is_sure=False)
    return None


def guess_exposure(columns: list[Column]) -> Guess | None:
    return _best(map(_as_exposure, columns))


def as_response(column: Column) -> tuple[int, Guess] | None:
    """With its rank: claim counts, then amounts, then yes or no."""
    if not (names.sounds_like_claims(column) and len(column.values) and column.distinct > 1) or column.has_text:
        return None
    if named(column, r"average|\bavg\b|freq|ratio|\blr\b|\bid\b") or holds_years(column):
        return None
    # A response with gaps needs mending first, and one about how a claim was handled is a last resort.
    late = 10 * bool(column.empty or column.least < 0) + 20 * named(column, names.AFTER_A_CLAIM)
    is_count, is_amount = column.whole and column.most <= 50, named(column, names.AMOUNT)
    if is_count and named(column, names.NUMBER_OF) and not is_amount:
        reason = f"its name says a count of claims, and it runs up to {column.most:g}"
        return late, Guess(column, reason, not late, {"family": "poisson"})
    if column.distinct == 2 and (column.least, column.most) == (0, 1):
        return late + 2, Guess(
            column, "its name says an outcome, and it is yes or no", not late, {"family": "bernoulli"}
        )
    if is_count and not is_amount:
        reason = "its name says claims, and it holds small whole numbers"
        return late + 3, Guess(column, reason, False, {"family": "poisson"})
    family, shape = ("gamma", "all above zero") if column.least > 0 else ("tweedie", "with zeros")
    reason = f"its name says an amount, and it holds amounts, {shape}"
    return late + 1, Guess(column, reason, is_amount and not late, {"family": family})


def _unnamed_response(columns: list[Column]) -> Guess | None:
    for column in reversed(columns):
        is_complete = column.kind == "number" and column.least == 0 and not column.empty
        if is_complete and column.distinct > 2 and np.mean(column.values == 0) > 0.6:
            family = "poisson" if column.whole and column.most <= 50 else "tweedie"
            return Guess(column, "no name says claims, but it is mostly zero", False, {"family": family})
    return None


def guess_response(columns: list[Column]) -> Guess | None:
    ranked = sorted((found for found in map(as_response, columns) if found), key=lambda found: found[0])
    if not ranked:
        return _unnamed_response(columns)
    (rank, best), *others = ranked
    if rivals := [guess.column.name for other, guess in others if other == rank]:
        return Guess(best.column, f"{best.reason}; so does {', '.join(rivals[:3])}", False, best.settings)
    return best


def growth_with(column: Column, exposure: Floats | None) -> float | None:
    """Return the slope of its log on the exposure's: 1 for a total, 0 for a yearly rate, or None if unknown."""
    if exposure is None or not len(column.values):
        return None
    usable = (column.values > 0) & (exposure > 0) & np.isfinite(exposure)
    if usable.sum() < 50 or (logs := np.log(exposure[usable])).std() < 0.1:
        return None
    return float(np.polyfit(logs, np.log(column.values[usable]), 1)[0])


def guess_premium(columns: list[Column], exposure: Floats | None) -> Guess | None:
    """Find the premium that is charged today, as a total over the exposure."""

    def is_premium(column: Column) -> bool:
        is_money = column.kind == "number" and column.least >= 0 and column.median > 1 and column.distinct > 2
        is_other = named(column, names.PART_OF_PREMIUM, names.HISTORY, names.AFTER_THE_PERIOD, "technical|pure|risk")
        is_complete = not (column.empty or column.has_text)
        return is_money and is_complete and named(column, names.PREMIUM) and not is_other

    premiums = [column for column in columns if is_premium(column)]
    totals = [each for each in premiums if (slope := growth_with(each, exposure)) is None or slope > 0.5]
    if not totals:
        return None
    first, *rivals = totals
    if rivals:
        return Guess(first, f"its name says a premium; so does {', '.join(each.name for each in rivals[:3])}", False)
    if exposure is not None and growth_with(first, exposure) is None:
        return Guess(first, "its name says a premium; it must be the total over the exposure", False)
    return Guess(first, "its name says a premium" + ", and it grows with the exposure" * (exposure is not None))


def guess_year(columns: list[Column]) -> Guess | None:
    """Find the calendar year of the cover, which is held constant and not priced."""

    def as_year(column: Column) -> Guess | None:
        if not holds_years(column) or column.distinct > _MOST_PERIODS or column.empty or column.has_text:
            return None
        if named(column, names.YEAR_OF_RISK, names.CODE, names.AFTER_A_CLAIM):
            return None
        span = f"{column.least:g} to {column.most:g}"
        is_recent = column.most - column.least <= _WIDEST_UNNAMED_SPAN
        if named(column, names.YEAR):
            return Guess(column, f"its name says a year, and it runs from {span}", is_recent)
        return Guess(column, f"its values, {span}, look like years", False) if is_recent else None

    return _best(map(as_year, columns))
