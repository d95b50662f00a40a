"""Finds the segments whose claims have changed since the fit.

Each level of each factor, and the whole book, gets a two-sample test: actual over expected now, against the same
ratio on the fitted rows. Bonferroni's rule sets one threshold for them all.

A change in one segment also shows in the total, and in every level that overlaps it. So the tests run stepwise. The
clearest change is taken into the expected claims, and the rest are tested again.

A rise in every claim can be clearest in a large segment, by chance. So a segment is named only if it also differs
from the rest of the book. Otherwise the whole book is named.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from insurer_service.reviews.experience import Change, Experience, Rows, divided
from shared.records import Flags, Floats, Indices

# The chance that an unchanged book has any alarm about its claims.
FALSE_ALARM_RATE = 0.02
_MOST_SHIFTS = 12
# The z-score from which a segment differs from the rest of the book.
_CLEAR_CONTRAST = 2
_FITTING_ROUNDS = 10
# A segment whose claims have stopped still needs expected claims above zero.
_SMALLEST_MULTIPLIER = 1e-6


@dataclass(frozen=True)
class Grouping:
    """A factor, or the whole book as a factor with one level."""

    codes: Indices
    at_fit: Experience
    # The rows' claims, as this grouping counts them.
    rows: Rows

    def change(self, multipliers: Floats | float = 1.0) -> Change:
        """`multipliers` scale each row's expected claims."""
        rows = replace(self.rows, expected=self.rows.expected * multipliers)
        return Change(rows.by_level(self.codes, len(self.at_fit.actual)), self.at_fit)


@dataclass(frozen=True)
class Shift:
    """A level of one of the groupings, and what its claims have been multiplied by."""

    grouping: int
    level: int
    multiplier: float = 1.0


def _is_testable(change: Change) -> Flags:
    smaller = np.minimum(change.now.expected, change.at_fit.expected)
    return np.asarray((smaller >= change.fewest_expected) & (change.at_fit.actual > 0))


def _z_scores(change: Change) -> Floats:
    """Use the larger of the pooled and the unpooled variance, since either can be too small for skewed claims."""
    now, at_fit = change.now, change.at_fit
    ones = np.ones(len(now.actual))
    common_ratio = divided(now.actual + at_fit.actual, now.expected + at_fit.expected)
    pooled = change.dispersion * common_ratio * (divided(ones, now.expected) + divided(ones, at_fit.expected))
    unpooled = divided(now.variance, now.expected**2) + divided(at_fit.variance, at_fit.expected**2)
    return divided(np.abs(now.ratio - at_fit.ratio), np.sqrt(np.maximum(pooled, unpooled)))


class _Search:
    def __init__(self, groupings: list[Grouping], false_alarm_rate: float) -> None:
        self._groupings = groupings
        self._testable = [_is_testable(grouping.change()) for grouping in groupings]
        tests = max(sum(int(each.sum()) for each in self._testable), 1)
        self._threshold = NormalDist().inv_cdf(1 - false_alarm_rate / (2 * tests))

    def _members(self, shift: Shift) -> Flags:
        return np.asarray(self._groupings[shift.grouping].codes == shift.level)

    def _multipliers(self, shifts: list[Shift]) -> Floats:
        multipliers = np.ones(len(self._groupings[0].codes))
        for shift in shifts:
            multipliers[self._members(shift)] *= shift.multiplier
        return multipliers

    def _fitted(self, shifts: list[Shift]) -> list[Shift]:
        """Fit the multipliers together, by iterative proportional fitting."""
        shifts, multipliers = list(shifts), self._multipliers(shifts)
        for _ in range(_FITTING_ROUNDS if len(shifts) > 1 else 1):
            for at, shift in enumerate(shifts):
                grouping, members = self._groupings[shift.grouping], self._members(shift)
                expected = grouping.rows.expected[members] @ multipliers[members] * grouping.at_fit.ratio[shift.level]
                step = float(grouping.rows.actual[members].sum() / expected)
                multiplier = max(shift.multiplier * step, _SMALLEST_MULTIPLIER)
                multipliers[members] *= multiplier / shift.multiplier
                shifts[at] = replace(shift, multiplier=multiplier)
        return shifts

    def _clearest_beyond(self, shifts: list[Shift]) -> Shift | None:
        multipliers = self._multipliers(shifts)
        scores = [
            _z_scores(grouping.change(multipliers)) * testable
            for grouping, testable in zip(self._groupings, self._testable, strict=True)
        ]
        for shift in shifts:
            scores[shift.grouping][shift.level] = 0
        best = int(np.argmax([each.max() for each in scores]))
        return Shift(best, int(scores[best].argmax())) if scores[best].max() > self._threshold else None

    def _or_whole_book(self, found: Shift, shifts: list[Shift]) -> Shift:
        whole_book = Shift(len(self._groupings) - 1, 0)
        if any(shift.grouping == whole_book.grouping for shift in [*shifts, found]):
            return found
        multipliers = self._multipliers(self._fitted([*shifts, whole_book]))
        change = self._groupings[found.grouping].change(multipliers)
        # The whole book's multiplier takes up part of the segment's own change, in proportion to its size.
        share_of_rest = 1 - change.now.expected[found.level] / change.now.expected.sum()
        is_distinct = share_of_rest > 0 and _z_scores(change)[found.level] > _CLEAR_CONTRAST * share_of_rest**0.5
        return found if is_distinct else whole_book

    def _is_needed(self, shift: Shift, others: list[Shift]) -> bool:
        change = self._groupings[shift.grouping].change(self._multipliers(others))
        return bool(_z_scores(change)[shift.level] > self._threshold)

    def run(self) -> list[Shift]:
        shifts: list[Shift] = []
        while len(shifts) < _MOST_SHIFTS and (found := self._clearest_beyond(shifts)):
            shifts = self._fitted([*shifts, self._or_whole_book(found, shifts)])
        # An early one may only have been the echo of later ones.
        for at in reversed(range(len(shifts) - 1)):
            others = shifts[:at] + shifts[at + 1 :]
            if not self._is_needed(shifts[at], others):
                shifts = self._fitted(others)
        return shifts


def find_shifts(groupings: list[Grouping], false_alarm_rate: float) -> list[Shift]:
    """Return the changes that chance does not explain, with the clearest first. The whole book is the last grouping."""
    return _Search(groupings, false_alarm_rate).run()
