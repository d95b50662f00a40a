"""Decides which of the remaining columns may be rating factors.

A factor must be known when the policy is sold. One that comes from the claims or from today's price makes a model look
excellent and price nothing, so a column in doubt is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fairpremium.inspecting import names, roles
from fairpremium.inspecting.columns import Column
from fairpremium.inspecting.names import Guess, named
from shared import limits
from shared.records import Flags, Floats, Indices

_BANDS, _MOST_CODES, _SAMPLE_ROWS = 20, 200, 20_000
# In log-probability: how unlikely a pattern must be to count as more than chance.
_BEYOND_CHANCE = -12
_TOO_TELLING = 0.9
_SMALLEST_PREMIUM, _MANY_VALUES = 50, 50
_FEWEST_IN_LEVEL = 30


def _coarse(column: Column) -> Indices:
    """Its levels, or a number's bands. The commonest value of a number, such as 0, has a band to itself."""
    if column.kind != "number" or column.distinct <= _BANDS:
        return column.codes
    edges = np.unique(np.quantile(column.codes, np.linspace(0, 1, _BANDS + 1)[1:-1], method="lower"))
    bands = 2 + np.searchsorted(edges, column.codes, side="right")
    return np.where(column.codes == np.bincount(column.codes).argmax(), 0, np.where(column.codes == 0, 1, bands))


def _marks_claims(codes: Indices, claimed: Flags) -> bool:
    """Whether some of its values occur only with a claim, and these are its only other values or cover many claims."""
    rows, claims = np.bincount(codes), np.bincount(codes, claimed)
    is_unusual = np.arange(len(rows)) != np.argmax(rows - claims)
    only_claims = (claims >= 0.98 * rows) & (rows >= 10)
    if claims[is_unusual].sum() >= 0.95 * rows[is_unusual].sum():
        only_claims = is_unusual
    elif claims[only_claims].sum() < claimed.sum() / 4 or claimed.mean() > 0.5:
        return False
    expected, found, total = claimed.mean(), claims[only_claims].sum(), rows[only_claims].sum()
    if found <= expected * total:
        return False
    # The binomial's log-likelihood ratio.
    surprise = found * np.log(expected * total / found)
    surprise += (total - found) * np.log((1 - expected) * total / max(total - found, 1e-9))
    return bool(surprise < _BEYOND_CHANCE)


def _separation(codes: Indices, claimed: Flags) -> float:
    """The chance that its level's claim rate ranks a claimant above a policy with no claim: the AUC."""
    rows, claims = np.bincount(codes), np.bincount(codes, claimed)
    order = np.argsort(claims / np.maximum(rows, 1))
    claims, others = claims[order], (rows - claims)[order]
    return float(claims @ (np.cumsum(others) - others / 2) / (claims.sum() * others.sum()))


def _moves_with(column: Column, other: Column) -> bool:
    """Whether two numbers with many values rank the rows alike."""
    if not (len(column.values) and len(other.values)) or min(column.distinct, other.distinct) <= _BANDS:
        return False
    pairs = pl.DataFrame({"x": column.values, "y": other.values}).drop_nans()
    return bool(abs(pairs.select(pl.corr("x", "y", method="spearman")).item() or 0) > 0.97)


def _has_both_outcomes(claimed: Flags) -> bool:
    return bool(20 <= claimed.sum() <= len(claimed) - 20)


def _determines(column: Column, other: Column) -> bool:
    """Whether its levels are the other's, or subdivide them, as titles do the sexes."""
    if column.distinct > min(limits.SENSITIVE_LEVELS, len(column.codes) / 10) or other.distinct > _MOST_CODES:
        return False
    table = np.zeros((column.codes.max() + 1, other.codes.max() + 1))
    np.add.at(table, (column.codes, other.codes), 1)
    return bool(table.sum() - table.max(axis=1).sum() <= 0.02 * (table.sum() - table.sum(axis=0).max()))


def _explained(values: Floats, factors: list[Indices]) -> float:
    """The share of the variance that the factors' main effects explain, by backfitting."""
    residuals = values - values.mean()
    for _ in range(3):
        for codes in factors:
            residuals = residuals - (np.bincount(codes, residuals) / np.maximum(np.bincount(codes), 1))[codes]
    return float(1 - residuals.var() / values.var())


def _is_like_money(column: Column) -> bool:
    is_spread = column.kind == "number" and column.distinct > _MANY_VALUES and column.least >= 0
    return is_spread and column.median >= _SMALLEST_PREMIUM


def _has_cents(column: Column) -> bool:
    cents = 100 * column.values[np.isfinite(column.values)]
    return not column.whole and bool((np.abs(cents - np.round(cents)) < 1e-4).all())


def holds_codes(column: Column) -> bool:
    """Few values, some of them text, as in 2, 3, 4, 5+; or postcodes and their like."""
    is_code = column.whole and named(column, names.CODE) and not named(column, "dens|pop|size|count$")
    return column.kind == "number" and (is_code or (column.has_text and column.distinct <= 12))


@dataclass(frozen=True)
class Screen:
    """What the candidates are held against."""

    columns: list[Column]
    # Every column that measures the claims, and not only the response.
    results: list[Column]
    exposure: Floats | None

    def _follows_claims(self, column: Column) -> bool:
        for result in (each for each in self.results if each is not column):
            claimed = result.values > 0
            if (_has_both_outcomes(claimed) and _marks_claims(_coarse(column), claimed)) or _moves_with(column, result):
                return True
        return False

    def _foretells_claims(self, column: Column) -> bool:
        codes = _coarse(column)
        if not self.results or codes.max() > len(codes) / _FEWEST_IN_LEVEL:
            return False
        claimed = self.results[0].values > 0
        return _has_both_outcomes(claimed) and _separation(codes, claimed) > _TOO_TELLING

    @property
    def sees_leaks(self) -> bool:
        """A column gives a claim away only beside policies that have none."""
        return not self.results or bool(np.mean(self.results[0].values > 0) < 0.95)

    def _follows_premium(self, column: Column) -> bool:
        if named(column, names.WORTH):
            return False
        return any(
            _moves_with(column, each) for each in self.columns if each is not column and named(each, names.PREMIUM)
        )

    def _is_calculated(self, column: Column) -> bool:
        """Whether the other columns together give it, as they would a tariff, although no single one does."""
        rows = np.flatnonzero(column.values > 0)
        rows = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
        others = (each for each in self.columns if each is not column and each not in self.results)
        factors = [codes for codes in (_coarse(each)[rows] for each in others) if codes.max() < len(rows) / 20]
        logs = np.log(column.values[rows])
        alone = max((_explained(logs, [codes]) for codes in factors), default=1)
        together = _explained(logs, factors)
        return together > _TOO_TELLING and together > alone + 0.02

    def _copies_attribute(self, column: Column) -> bool:
        return any(_determines(column, each) for each in self.columns if roles.as_attribute(each))

    def _is_yearly_premium(self, column: Column) -> bool:
        slope = roles.growth_with(column, self.exposure)
        return named(column, names.PREMIUM) and column.median > 1 and slope is not None and slope <= 0.5

    def reason_to_leave_out(self, column: Column) -> Guess | None:
        is_past, is_money = named(column, names.HISTORY), _is_like_money(column)
        is_unnamed_money = is_money and not is_past and not named(column, names.WORTH, names.CODE)
        sure: list[tuple[str, Callable[[], object]]] = [
            ("it cannot be read", lambda: column.kind == "unclear"),
            ("it holds dates; turn it into a number to use it", lambda: column.kind == "date"),
            ("nearly every value differs", lambda: column.kind == "text"),
            ("it is constant", lambda: column.distinct < 2),
            ("it is an id", lambda: named(column, names.ID) and column.distinct > len(column.codes) / 15),
            ("it is sensitive too", lambda: roles.as_attribute(column)),
            ("its values are a copy of the attribute", lambda: self._copies_attribute(column)),
            ("it is a yearly premium; to audit it, make it the base_price", lambda: self._is_yearly_premium(column)),
            (
                "its name says a premium, or a part of one",
                lambda: is_money and named(column, names.PREMIUM, names.PART_OF_PREMIUM),
            ),
            ("its values derive from the response, or from other claims", lambda: self._follows_claims(column)),
            ("its values follow the premium's", lambda: self._follows_premium(column)),
        ]
        unsure: list[tuple[str, Callable[[], object]]] = [
            ("by its name it may derive from the premium", lambda: named(column, names.PREMIUM, names.PART_OF_PREMIUM)),
            ("by its name it may derive from the claims", lambda: names.sounds_like_claims(column)),
            ("by its name it is known only after a claim", lambda: not is_past and named(column, names.AFTER_A_CLAIM)),
            ("by its name it is known only after the period", lambda: named(column, names.AFTER_THE_PERIOD)),
            ("by its name it is an exposure", lambda: named(column, names.EXPOSURE)),
            ("it tells the claimants too well to be known in advance", lambda: self._foretells_claims(column)),
            (
                "it grows with the exposure, as a premium does",
                lambda: is_money and (roles.growth_with(column, self.exposure) or 0) > 0.7,
            ),
            ("it is money with cents, so it may be a premium", lambda: is_unnamed_money and _has_cents(column)),
            (
                "the other columns give it, as they would a premium",
                lambda: is_unnamed_money and self._is_calculated(column),
            ),
        ]
        for reasons in (sure, unsure):
            if reason := next((reason for reason, holds in reasons if holds()), None):
                return Guess(column, reason, is_sure=reasons is sure)
        return None

    def _as_feature(self, column: Column) -> Guess:
        if column.kind == "levels":
            found = f"{column.distinct:,} levels"
        else:
            found = (
                f"{column.distinct:,} codes"
                if holds_codes(column)
                else f"numbers from {column.least:g} to {column.most:g}"
            )
        if named(column, names.HISTORY) and named(column, names.CLAIM):
            return Guess(column, f"{found}; it must hold no claim of this period", is_sure=False)
        return Guess(column, found)

    def split(self, candidates: list[Column]) -> tuple[list[Guess], list[Guess]]:
        """Return the features, and the columns that are left out."""
        features, left_out = list[Guess](), list[Guess]()
        for column in candidates:
            twins = (each.column for each in features if each.column.distinct == column.distinct)
            twin = next((each for each in twins if _determines(column, each) and _determines(each, column)), None)
            if reason := self.reason_to_leave_out(column):
                left_out.append(reason)
            elif twin:
                left_out.append(Guess(column, f"it is a copy of {twin.name}"))
            else:
                features.append(self._as_feature(column))
        return features, left_out
