"""Puts a review's figures together. It needs no TTP and no database."""

from typing import Literal

import numpy as np

from insurer_service.models.ranges import Ranges
from insurer_service.reviews.cautions import claims_warnings
from insurer_service.reviews.drift import Mix, measure_drift
from insurer_service.reviews.experience import Change, Rows
from insurer_service.reviews.novelties import new_levels, novelty_warnings
from insurer_service.reviews.observed import Baseline, Observed, Totals
from insurer_service.reviews.records import Alarm, Drift, FactorReview, Figures, LevelReview, Ratio
from insurer_service.reviews.shifts import FALSE_ALARM_RATE, Grouping, Shift, find_shifts
from insurer_service.transforms.factors import BandFactor, LevelFactor
from shared.errors import InputError, percent, quoted

_MOST_LEVELS = 100
_SUBJECTS = {"claims": "claims are", "frequency": "the number of claims is"}


def _claims_alarm(kind: Literal["claims", "frequency"], shift: Shift, baseline: Baseline, is_alone: bool) -> Alarm:
    """The whole book is the last grouping."""
    change = shift.multiplier - 1
    size = f"{percent(abs(change))} {'higher' if change > 0 else 'lower'} than at the fit"
    ending = "." if is_alone else ", once the other changes are allowed for."
    if shift.grouping == len(baseline.factors):
        return Alarm(kind=kind, change=change, message=f"Over the whole book, {_SUBJECTS[kind]} {size}{ending}")
    factor = baseline.factors[shift.grouping]
    level = factor.labels[shift.level]
    message = f"Where {factor.name} is {quoted(level)}, {_SUBJECTS[kind]} {size}{ending}"
    return Alarm(kind=kind, factor=factor.name, level=level, change=change, message=message)


def _drift_alarm(factor: FactorReview) -> Alarm:
    moved = max(factor.levels, key=lambda level: abs(level.exposure_share - level.exposure_share_at_fit))
    message = (
        f"The mix of {factor.name} has drifted, with a stability index of {factor.drift.index:.2f}. The share of "
        f"{quoted(moved.level)} went from {percent(moved.exposure_share_at_fit)} to {percent(moved.exposure_share)}."
    )
    return Alarm(kind="drift", factor=factor.name, message=message)


def _factor_review(factor: LevelFactor | BandFactor, change: Change, drift: Drift, alarmed: list[int]) -> FactorReview:
    shares = change.now.exposure / change.now.exposure.sum()
    shares_at_fit = change.at_fit.exposure / change.at_fit.exposure.sum()
    sizes = np.maximum(shares, shares_at_fit)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_LEVELS]
    labels, intervals = factor.labels, change.intervals()
    levels = [
        LevelReview(
            level=labels[code],
            exposure_share=shares[code],
            exposure_share_at_fit=shares_at_fit[code],
            actual=change.now.actual[code],
            expected=change.now.expected[code],
            actual_over_expected=intervals[code],
        )
        for code in sorted({*largest.tolist(), *alarmed})
        if sizes[code] > 0
    ]
    return FactorReview(name=factor.name, drift=drift, level_count=int((sizes > 0).sum()), levels=levels)


def _groupings(observed: Observed, baseline: Baseline, at_fit: Totals, rows: Rows, for_total: Rows) -> list[Grouping]:
    """Return one for each factor, and then the whole book."""
    by_factor = [
        Grouping(observed.codes(factor)[observed.is_reviewed], experience, rows)
        for factor, experience in zip(baseline.factors, at_fit.by_factor, strict=True)
    ]
    return [*by_factor, Grouping(np.zeros(len(rows.person), np.intp), at_fit.whole_book, for_total)]


def _review_counts(observed: Observed, baseline: Baseline, rate: float) -> tuple[Ratio | None, list[Alarm]]:
    """Numbers of claims vary far less than amounts, so they show a change much sooner."""
    rows = observed.rows_of_counts(observed.is_reviewed)
    if rows is None or baseline.counts is None:
        return None, []
    groupings = _groupings(observed, baseline, baseline.counts, rows, rows)
    shifts = find_shifts(groupings, rate)
    (ratio,) = groupings[-1].change().intervals()
    return ratio, [_claims_alarm("frequency", shift, baseline, is_alone=len(shifts) == 1) for shift in shifts]


def review_figures(observed: Observed, baseline: Baseline, ranges: Ranges) -> Figures:
    extract, chosen = observed.extract, observed.is_reviewed
    rows = observed.rows(chosen)
    *by_factor, whole_book = _groupings(observed, baseline, baseline.claims, rows, observed.rows_for_total(chosen))
    total = whole_book.change()
    (ratio,) = total.intervals()
    if ratio is None:
        raise InputError("The model expects no claims from this portfolio.")
    # Amounts and numbers share the chance of a false alarm.
    rate = FALSE_ALARM_RATE / (2 if baseline.counts else 1)
    shifts = find_shifts([*by_factor, whole_book], rate)
    frequency, count_alarms = _review_counts(observed, baseline, rate)

    factors, people = [], rows.effective_people()
    for number, (factor, grouping) in enumerate(zip(baseline.factors, by_factor, strict=True)):
        change = grouping.change()
        now, at_fit = Mix(change.now.exposure, people), Mix(change.at_fit.exposure, baseline.people)
        alarmed = [shift.level for shift in shifts if shift.grouping == number]
        factors.append(_factor_review(factor, change, measure_drift(now, at_fit, len(by_factor)), alarmed))

    alarms = [_claims_alarm("claims", shift, baseline, is_alone=len(shifts) == 1) for shift in shifts]
    alarms += count_alarms + [_drift_alarm(factor) for factor in factors if factor.drift.is_alarm]
    levels = new_levels(observed)
    warnings = novelty_warnings(observed, levels, ranges) + claims_warnings(observed) + extract.warnings()
    actual, premium = float(total.now.actual[0]), float(observed.quoted.fair[chosen] @ rows.exposure)
    return Figures(
        portfolio=extract.source.portfolio,
        claims=extract.source.claims,
        as_of=extract.as_of,
        rows=len(rows.person),
        refused_rows=int((~observed.is_priced).sum()),
        exposure=total.now.exposure[0],
        actual=actual,
        expected=total.now.expected[0],
        actual_over_expected=ratio,
        actual_over_expected_at_fit=baseline.claims.whole_book.ratio[0],
        frequency=frequency,
        premium=premium,
        actual_over_premium=actual / premium,
        alarms=alarms,
        factors=factors,
        new_levels=levels,
        warnings=warnings,
    )
