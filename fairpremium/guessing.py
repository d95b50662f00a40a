"""Guesses each column's role, from its values as well as its name, and says why."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fairpremium.inspection import Column
from shared import limits

_SEX = r"(?<!es)(?<!sus)(?<!middle)(?<!wes)sex|gender|genero|geschlecht|geslacht|\b(fe)?male\b|\b(wo)?man\b"
_OTHER_SENSITIVE = r"\brace\b|ethnic|religio|nationalit"
_SEXES = {
    "m",
    "f",
    "h",
    "w",
    "male",
    "female",
    "man",
    "woman",
    "men",
    "women",
    "homme",
    "femme",
    "masculino",
    "feminino",
}
_ID = r"\bid\b|^id|policy ?n|pol ?n|\bpolicy$|\bcontract$|\bmember$"
_EXPOSURE = r"expo|expp|\b(policy|insured|car|earned|person|vehicle) (years?|days|months)"
_EXPOSURE += r"|(years?|days|months) (insured|at risk)"
_DURATION = r"duration|\bdur\b|\b(years|days|months|term)\b"
_CLAIM = r"claim|clm|sinistr|schad|siniestr|accident|\bloss|tppd|tpbi"
_NUMBER_OF = r"\b(n|nb|nbr|no|num|number|count|cnt|anzahl)\b|^(n|nb|num|count)[a-z]|^claims$"
_AMOUNT = r"amt|amount|charges|cost|custos?\b|cst|\bloss(es)?\b|expend|paid|incurred|montant|^ind ?tp|sever"
_FLAG = r"outcome|flag|target|response"
_RESULT = r"prem|average|\bavg\b|^count[a-z]{2}$"
_HISTORY = r"\b(old|past|prior|prev|previous|hist|history|last|free)|^old|ncd|bonus"
# These describe the claimant or the cover, whatever the name starts with.
_DESCRIBES = r"age\b|insur\b|\binsured\b|\bsum\b|\blimit|deduct|\btype\b"
_CODE = r"post|\bzip|\bcode\b|\bplz\b"


@dataclass(frozen=True)
class Guess:
    column: Column
    reason: str
    is_sure: bool = True
    # Settings that go with it, such as the family.
    settings: dict[str, str] = field(default_factory=dict)


def _words(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", plain)).lower()


def _named(column: Column, pattern: str) -> bool:
    return bool(re.search(pattern, _words(column.name)))


def _best(guesses: Iterable[Guess | None]) -> Guess | None:
    """The first sure guess, or else the first."""
    return min((guess for guess in guesses if guess), key=lambda guess: not guess.is_sure, default=None)


def _as_attribute(column: Column) -> Guess | None:
    if not 2 <= column.distinct <= limits.SENSITIVE_LEVELS:
        return None
    if _named(column, _SEX) and column.distinct <= 6:
        return Guess(column, f"its name says sex, and it has {column.distinct} values")
    if sum(label.lower() in _SEXES for label in column.labels) >= max(2, column.distinct - 1):
        return Guess(column, f"its values are {column.detail}", is_sure=max(map(len, column.labels)) > 1)
    return Guess(column, "its name is that of a protected attribute") if _named(column, _OTHER_SENSITIVE) else None


def guess_attribute(columns: list[Column]) -> Guess | None:
    return _best(map(_as_attribute, sorted(columns, key=lambda column: _named(column, _OTHER_SENSITIVE))))


def guess_id(columns: list[Column], rows: int) -> Guess | None:
    def as_id(column: Column) -> Guess | None:
        if column.empty or column.kind not in ("number", "text") or (column.kind == "number" and not column.whole):
            return None
        if _named(column, _ID) and column.distinct > rows / 10:
            return Guess(column, f"its name says so, and it has {column.distinct:,} values in {rows:,} rows")
        is_counter = column.kind == "text" or bool((np.diff(column.values) > 0).all())
        is_unique = column.distinct == rows > 20 and is_counter and column is columns[0]
        return Guess(column, "it comes first, and no value repeats", is_sure=False) if is_unique else None

    return _best(map(as_id, columns))


def _as_exposure(column: Column) -> Guess | None:
    if column.kind != "number" or column.least < 0 or column.empty or column.has_text:
        return None
    is_named, span = _named(column, _EXPOSURE), f"{column.least:g} to {column.most:g}"
    is_time = is_named or _named(column, _DURATION)
    if is_time and column.whole and (_named(column, r"day") or 360 <= column.most <= 366):
        return Guess(column, f"its name says a time, and {span} fits days", is_named, {"exposure_unit": "days"})
    if is_time and _named(column, "month") and (is_named or column.most <= 12):
        return Guess(column, f"its name says months, and it runs from {span}", is_named, {"exposure_unit": "months"})
    if is_named or (is_time and not column.whole and column.most <= 1.1):
        return Guess(column, f"its name says time at risk, and it runs from {span}", is_named)
    if not column.whole and column.most == 1 and np.mean(column.values == 1) > 0.2 and column.distinct > 10:
        return Guess(column, "it is a fraction, and often exactly 1", is_sure=False)
    return None


def guess_exposure(columns: list[Column]) -> Guess | None:
    return _best(map(_as_exposure, columns))


def guess_dates(columns: list[Column]) -> tuple[Column, Column] | None:
    def dated(pattern: str) -> Column | None:
        return next(
            (each for each in columns if each.kind == "date" and not each.empty and _named(each, pattern)), None
        )

    start, end = dated(r"start|begin|from|incept|debut"), dated(r"\bend|\bto\b|until|expir|\bfin\b")
    return (start, end) if start and end and start is not end else None


def _sounds_like_result(column: Column) -> bool:
    return _named(column, "|".join((_CLAIM, _AMOUNT, _FLAG, _RESULT))) and not _named(
        column, f"{_HISTORY}|{_DESCRIBES}"
    )


def _as_response(column: Column) -> tuple[int, Guess] | None:
    """With its rank: claim counts, then amounts, then yes or no."""
    if not (_sounds_like_result(column) and len(column.values) and column.distinct > 1) or column.has_text:
        return None
    if _named(column, r"prem|average|\bavg\b|freq"):
        return None
    # A response with gaps needs mending first, so any other comes before it.
    late, is_count = 10 * bool(column.empty or column.least < 0), column.whole and column.most <= 50
    if is_count and _named(column, _NUMBER_OF) and not _named(column, _AMOUNT):
        return late, Guess(
            column, f"its name says a count of claims, and it runs up to {column.most:g}", True, {"family": "poisson"}
        )
    if column.distinct == 2 and (column.least, column.most) == (0, 1):
        return late + 2, Guess(column, "its name says an outcome, and it is yes or no", True, {"family": "bernoulli"})
    if is_count and not _named(column, _AMOUNT):
        return late + 3, Guess(
            column, "its name says claims, and it holds small whole numbers", False, {"family": "poisson"}
        )
    family, shape = ("gamma", "all above zero") if column.least > 0 else ("tweedie", "with zeros")
    return late + 1, Guess(
        column, f"its name says an amount, and it holds amounts, {shape}", _named(column, _AMOUNT), {"family": family}
    )


def guess_response(columns: list[Column]) -> Guess | None:
    ranked = sorted((found for found in map(_as_response, columns) if found), key=lambda found: found[0])
    if not ranked:
        mostly_zero = (each for each in columns if each.kind == "number" and each.least == 0 and not each.empty)
        last = [each for each in mostly_zero if each.distinct > 2 and np.mean(each.values == 0) > 0.6][-1:]
        family = {"family": "poisson" if last and last[0].whole and last[0].most <= 50 else "tweedie"}
        return Guess(last[0], "no name says claims, but it is mostly zero", False, family) if last else None
    (rank, best), *others = ranked
    if rivals := [guess.column.name for other, guess in others if other == rank]:
        return Guess(best.column, f"{best.reason}; so does {', '.join(rivals[:3])}", False, best.settings)
    return best


def _follows_claims(column: Column, response: Column) -> bool:
    """Whether it has one value wherever there is no claim and others elsewhere, or is the response rescaled."""
    claimed = response.values > 0
    if 20 <= claimed.sum() <= len(claimed) - 20:
        usual = column.codes == np.bincount(column.codes[~claimed]).argmax()
        if usual[~claimed].mean() >= 0.99 and usual[claimed].mean() <= 0.5:
            return True
    if not len(column.values) or min(column.distinct, response.distinct) <= 20:
        return False
    pairs = pl.DataFrame({"x": column.values, "y": response.values}).drop_nans()
    return bool(abs(pairs.select(pl.corr("x", "y", method="spearman")).item() or 0) > 0.97)


def _copies(column: Column, attribute: Column) -> bool:
    """Whether its levels are the attribute's, or subdivide them, as titles do."""
    if column.distinct > min(limits.SENSITIVE_LEVELS, len(column.codes) / 10):
        return False
    table = np.zeros((column.codes.max() + 1, attribute.codes.max() + 1))
    np.add.at(table, (column.codes, attribute.codes), 1)
    return bool(table.sum() - table.max(axis=1).sum() <= 0.02 * (table.sum() - table.sum(axis=0).max()))


def reason_to_leave_out(column: Column, response: Guess | None, attribute: Guess | None) -> str | None:
    reasons: list[tuple[str, Callable[[], object]]] = [
        ("it cannot be read", lambda: column.kind == "unclear"),
        ("it holds dates; turn it into a number to use it", lambda: column.kind == "date"),
        ("nearly every value differs", lambda: column.kind == "text"),
        ("it is constant", lambda: column.distinct < 2),
        ("it is sensitive too", lambda: _as_attribute(column)),
        ("its values are a copy of the attribute", lambda: attribute and _copies(column, attribute.column)),
        ("its values derive from the response", lambda: response and _follows_claims(column, response.column)),
        ("unsure: by its name it may derive from the claims", lambda: _sounds_like_result(column)),
    ]
    return next((reason for reason, holds in reasons if holds()), None)


def holds_codes(column: Column) -> bool:
    """Few values, some of them text, as in 2, 3, 4, 5+; or postcodes."""
    is_code = column.whole and _named(column, _CODE) and column.distinct < limits.LEVELS_PER_FACTOR
    return column.kind == "number" and (is_code or (column.has_text and column.distinct <= 12))
