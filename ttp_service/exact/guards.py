"""Refuses fits that are built, or happen, to single out a few people's S.

Only the checks of group sizes and of copies look at S, and only at large totals. No message gives a
count or a row. docs/security.md says what these guards leave open.
"""

from dataclasses import dataclass

import numpy as np

from shared.design.arrowhead import Arrowhead
from shared.design.design import distinct
from shared.errors import RefusedFitError
from shared.parallel.blocks import by_blocks
from shared.parallel.peers import Peers
from shared.records import Flags, Floats, Indices
from shared.solver.leverage import leverages
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.statistics.proxies import copies_of_attribute
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.settings import TtpSettings

FEW = 5
# One person's share of a level's squared residuals, above which the heads may not differ there.
_TIE_ABOVE = 0.3


def refusal(reason: str, columns: Indices | None = None) -> RefusedFitError:
    return RefusedFitError(f"The TTP refused the fit: {reason}", () if columns is None else columns)


def check_people(sample: Sample, settings: TtpSettings) -> None:
    if sample.public.people < settings.min_people:
        raise refusal(
            f"the book is too small: at least {settings.min_people} different people with exposure are needed."
        )
    # One message for none and for too few, or it would tell whether one given person has a record.
    if sample.peers.total(np.count_nonzero(np.bincount(sample.person[sample.matched]))) < settings.min_people:
        raise refusal(
            f"the book has no ids in common with the attribute set, or too few: at least {settings.min_people} "
            "different people must match. Check that both files use the same id column."
        )


def check_groups(sample: Sample, channel: Channel | None, settings: TtpSettings) -> None:
    reports = np.full(sample.person.max() + 1, MISSING, np.int8)
    reports[sample.person] = sample.reported
    counts = sample.peers.total(np.bincount(reports[reports >= 0], minlength=sample.levels))
    smallest = float(counts.min())
    if channel:
        # Noise fills every reported group, so also refuse a true group that is surely too small.
        inverse = channel.weights(np.arange(sample.levels))
        error = np.sqrt(np.maximum((inverse**2 - inverse) @ counts, 0))
        smallest = min(smallest, (inverse @ counts + 3 * error).min())
    if smallest < settings.min_group_people:
        raise refusal(
            f"a group has fewer than {settings.min_group_people} matched people. "
            "The custodian can merge rare levels or leave them empty."
        )


def _check_leverage(sample: Sample, weights: Floats, settings: TtpSettings) -> None:
    by_row, inverse = leverages(sample.cells, sample.cell, weights)
    if sample.by_person(by_row).max() <= settings.max_leverage:
        return
    raise leverage_refusal(sample, by_row, inverse, settings)


def leverage_refusal(sample: Sample, by_row: Floats, inverse: Arrowhead, settings: TtpSettings) -> RefusedFitError:
    worst = sample.peers.joined_rows(sample.design.take(sample.peers.top(by_row, 1))).column_totals(np.ones(1))
    parts = (worst * inverse.times(worst[None])[0])[1:]
    columns = np.flatnonzero(parts >= parts.max(initial=0) / 2) + 1
    return refusal(
        f"the design singles out a few people (leverage above {settings.max_leverage:.3g}). Merge thin levels "
        "(transform.min_level_people), band a number that has outliers, or drop a factor.",
        columns[:5],
    )


def top_share(squares: Floats, peers: Peers) -> float:
    total, count = peers.total((squares.sum(), len(squares)))
    return float(peers.largest(squares, FEW).sum() / total) if total > 0 and count > FEW else 0.0


def check_spread(sample: Sample, values: Floats, name: str, settings: TtpSettings) -> None:
    """Refuses a column in which nearly all the variation among matched rows is a few people's."""
    median = sample.peers.quantile(values[sample.matched], 0.5)
    deviation = np.abs(values - median) * sample.matched
    if top_share(sample.by_person(deviation) ** 2, sample.peers) > settings.max_concentration:
        raise refusal(
            f"the {name} single out a few people: over {settings.max_concentration:.0%} of their squared variation "
            f"comes from at most {FEW} people. Cap large losses with response_cap, or remove the outliers."
        )


def has_claims_to_fit(sample: Sample, used: Flags) -> bool:
    y, v = (sample.y, sample.v) if used.all() else (sample.y[used], sample.v[used])
    claims, exposure = sample.peers.total((y.sum(), v.sum()))
    if claims <= 0 or (sample.family.link == "logit" and claims >= exposure):
        return False
    lowest, highest = sample.peers.extremes(y / v)
    return highest - lowest > 1e-12 * highest


def residuals_of(sample: Sample, used: Flags) -> Floats:
    """From a fit that ignores S, on the rows in `used`."""
    coefficients = sample.take(used).public.pooled
    mean = sample.family.mean(sample.cells.scores(coefficients))[0]
    y, v, cell, matched = sample.y, sample.v, sample.cell, sample.matched
    return by_blocks(lambda rows: (y[rows] - v[rows] * mean[cell[rows]]) * matched[rows], len(y))


def _check_residuals(sample: Sample, residuals: Floats, settings: TtpSettings) -> None:
    """Catches responses that follow the design exactly, except for a few people."""
    singled_out = refusal(
        f"the responses single out a few people: the factors explain all but at most {FEW} of them. "
        "Cap large losses with response_cap."
    )
    squares = sample.by_person(np.abs(residuals)) ** 2
    if top_share(squares, sample.peers) > 0.5:
        # The few also bend the fit, which hides them, so fit again without them.
        others = sample.matched & ~np.isin(sample.person, np.argsort(squares)[-FEW:])
        if not has_claims_to_fit(sample, others):
            raise singled_out
        squares = sample.by_person(np.abs(residuals_of(sample, others))) ** 2
    if top_share(squares, sample.peers) > settings.max_concentration:
        raise singled_out


def level_concentration(sample: Sample, residuals: Floats) -> Floats:
    """For each level's column, the largest share that one person has of its squared residuals."""
    result, design, cell = np.zeros(sample.design.width), sample.design, sample.cell
    totals = tops = residuals**2
    if not sample.has_repeats:
        design, tops = sample.cells, np.zeros(sample.cells.rows)
        np.maximum.at(tops, cell, totals)
        totals = sample.public.layout.by_cell(totals)
    for columns, codes in zip(design.level_columns, design.codes, strict=True):
        if sample.has_repeats:
            first, pair = distinct(sample.person * len(columns) + codes)
            codes = codes[first]
            totals = tops = np.bincount(pair, np.abs(residuals)) ** 2.0
        top = np.zeros(len(columns))
        np.maximum.at(top, codes, tops)
        by_level = sample.peers.total(np.bincount(codes, totals, len(columns)))
        result[columns] = sample.peers.highest(top) / np.maximum(by_level, 1e-300)
    return result


@dataclass(frozen=True)
class Clearance:
    concentration: Floats
    limit: float
    # Rows that the sums leave out, since the factors mark them.
    excluded: Flags | None = None

    @property
    def tied(self) -> Flags:
        """Levels where a difference between the heads would point to one claimant's S."""
        return self.concentration > _TIE_ABOVE

    def check_untied(self) -> None:
        """For an estimator that cannot tie its heads."""
        if (exposed := self.concentration > self.limit).any():
            reason = "within a level, the responses single out one person. Use the default estimator, or merge levels."
            raise refusal(reason, np.flatnonzero(exposed))


def check_claims(sample: Sample, settings: TtpSettings) -> None:
    check_people(sample, settings)
    if not has_claims_to_fit(sample, sample.matched):
        raise refusal("the matched policies have no claims, or all have the same.")


def clearance(sample: Sample, channel: Channel | None, residuals: Floats, settings: TtpSettings) -> Clearance:
    """The last checks, which look at S."""
    check_groups(sample, channel, settings)
    if channel and len(copies := copies_of_attribute(sample, channel)):
        raise refusal(
            "a rating factor is the sensitive attribute itself, or a copy of it. Drop it from features.", copies
        )
    return Clearance(level_concentration(sample, residuals), settings.max_concentration - 0.02)


def check_fit(sample: Sample, channel: Channel | None, premiums: Floats, settings: TtpSettings) -> Clearance:
    """For an estimator that cannot bound one person's pull."""
    check_claims(sample, settings)
    check_spread(sample, sample.y, "responses", settings)
    check_spread(sample, sample.v, "exposures", settings)
    _check_leverage(sample, sample.matched.astype(float), settings)
    if np.ptp(sample.v) > 0:
        _check_leverage(sample, sample.v * sample.matched, settings)
    residuals = residuals_of(sample, sample.matched)
    _check_residuals(sample, residuals, settings)
    cleared = clearance(sample, channel, residuals, settings)
    for premium in premiums:
        check_spread(sample, premium, "premiums", settings)
    return cleared


def check_shown(shown: Sample, prices: Floats, settings: TtpSettings) -> None:
    """For columns that are not fitted, but get means by group."""
    for name, column in (("responses", shown.y), ("exposures", shown.v), *(("premiums", each) for each in prices)):
        check_spread(shown, column, name, settings)


def hides_individuals(held_out: Sample, unaware: Floats, settings: TtpSettings) -> bool:
    """The held-out rows yield figures of their own, which are left out unless this holds."""
    try:
        check_people(held_out, settings)
        for values in (held_out.y, held_out.v, unaware):
            check_spread(held_out, values, "held-out values", settings)
    except RefusedFitError:
        return False
    return True
