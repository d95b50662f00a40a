"""The guards of the residual estimator on an exact set.

That estimator bounds each person's pull, so an honest book with a few rare people is fitted. Refused is only what is
plainly built to single someone out: a column in which nobody else varies at all.
"""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from shared.records import Flags, Floats
from shared.solver.leverage import Reduced, leverages
from ttp_service.exact import guards
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.guards import FEW, Clearance, refusal, top_share
from ttp_service.noise.channel import Channel
from ttp_service.settings import TtpSettings

# Honest values vary by far more than this share of their size.
_FLAT = 0.01
# Under a day in a year.
_HAIR = 0.002
_IMPOSSIBLE_COUNT = 100
_CHANCE = 1e-6


def _singled_out(name: str) -> Exception:
    return refusal(
        f"the {name} single out a few people: all but at most {FEW} of them are alike, or follow the factors exactly."
    )


def _the_rest(sample: Sample, deviations: Floats, share: float) -> Flags | None:
    """The matched rows of all but the few who deviate most, if those few have this share of the squares."""
    squares = sample.by_person(np.abs(deviations) * sample.matched) ** 2
    if top_share(squares, sample.peers) <= share:
        return None
    return np.asarray(sample.matched & ~np.isin(sample.person, sample.peers.top(squares, FEW)))


def _is_flat(sample: Sample, deviations: Floats, values: Floats) -> bool:
    varying, whole = sample.peers.total((deviations @ deviations, values @ values))
    return bool(varying <= _FLAT**2 * whole)


def _deviations(sample: Sample, values: Floats) -> Floats:
    some = values[sample.matched][:: max(sample.peers.total(len(values)) // 20_000, 1)]
    return np.asarray(values - sample.peers.quantile(some, 0.5))


def _check_premium(sample: Sample, premium: Floats, settings: TtpSettings) -> None:
    deviations = _deviations(sample, premium)
    rest = _the_rest(sample, deviations, settings.max_concentration)
    if (
        rest is not None
        and _is_flat(sample, deviations[rest], premium[rest])
        and not _is_flat(sample, deviations, premium)
    ):
        raise _singled_out("premiums")


def _check_exposures(sample: Sample, settings: TtpSettings) -> None:
    deviations = _deviations(sample, sample.v)
    farthest = sample.peers.highest(np.abs(deviations[sample.matched]).max(initial=0))
    is_marked = 1e-9 < farthest / sample.peers.mean(sample.v) < _HAIR
    if is_marked and _the_rest(sample, deviations, settings.max_concentration) is not None:
        raise _singled_out("exposures")


def _check_responses(sample: Sample, residuals: Floats, settings: TtpSettings) -> None:
    if (rest := _the_rest(sample, residuals, 0.5)) is None:
        return
    peers = sample.peers
    # The few also bend the fit, which hides them, so fit again without them.
    if not peers.any(sample.y[rest] != 0):
        if peers.total(np.count_nonzero(sample.by_person(sample.y * sample.matched))) > 1:
            return
        raise refusal("the responses single out a few people: too few people have a claim.")
    if not guards.has_claims_to_fit(sample, rest):
        raise _singled_out("responses")
    residuals = guards.residuals_of(sample, rest)
    if _the_rest(sample, residuals, settings.max_concentration) is None:
        return
    y = sample.y[rest]
    most = peers.extremes(y)[1]
    are_counts = sample.family.name == "poisson" and most <= _IMPOSSIBLE_COUNT and peers.all(y % 1 == 0)
    is_impossible = peers.any(sample.matched & (residuals > _IMPOSSIBLE_COUNT * np.maximum(sample.y - residuals, most)))
    if _is_flat(sample, residuals[rest], y) or (are_counts and is_impossible):
        raise _singled_out("responses")


def _has_marked_level(sample: Sample, settings: TtpSettings) -> bool:
    """A level of a few people, or with far fewer records than chance would leave it."""
    few, ones = 1 / settings.max_leverage, np.ones(len(sample.y))
    levels = [column for columns in sample.design.level_columns for column in columns]
    rows, matched = (
        sample.peers.total(sample.design.column_totals(each))[levels] for each in (ones, ones * sample.matched)
    )
    is_unlikely = bdtr(matched, rows.astype(int), sample.peers.mean(sample.matched)) < _CHANCE
    return bool(((matched > 0) & (matched < few) & ((rows < few) | is_unlikely)).any())


def _has_marking_number(sample: Sample, rare: Flags) -> bool:
    """Whether some direction of the design that involves a number exists among the rare people alone."""
    layout, numbers = sample.public.layout, sample.design.number_columns

    def from_numbers(rows: Flags) -> int:
        gram = Reduced.of(layout.gram(layout.by_cell(rows * 1.0))).complement
        without = np.delete(np.delete(gram, numbers, 0), numbers, 1)
        return int((np.linalg.eigvalsh(gram) > 1e-11).sum()) - int((np.linalg.eigvalsh(without) > 1e-11).sum())

    return bool(len(numbers)) and from_numbers(sample.matched & ~rare) < from_numbers(sample.matched)


def _rare_rows(sample: Sample, settings: TtpSettings) -> Flags | None:
    by_row, inverse = leverages(sample.cells, sample.cell, sample.matched.astype(float), sample.peers)
    by_person = sample.by_person(by_row)
    if sample.peers.highest(by_person.max()) <= settings.max_leverage:
        return None
    rare = np.asarray((by_person > settings.max_leverage)[sample.person])
    # In a small book with many factors, everyone has some leverage. The rare are those with far more than the rest.
    rare &= (by_person > 3 * sample.peers.mean(by_person[by_person > 0]))[sample.person]
    if _has_marked_level(sample, settings) or _has_marking_number(sample, rare):
        raise guards.leverage_refusal(sample, by_row, inverse, settings)
    return rare


def check_fit(sample: Sample, channel: Channel | None, premiums: Floats, settings: TtpSettings) -> Clearance:
    guards.check_claims(sample, settings)
    _check_exposures(sample, settings)
    rare = _rare_rows(sample, settings)
    residuals = guards.residuals_of(sample, sample.matched)
    _check_responses(sample, residuals, settings)
    for premium in premiums:
        _check_premium(sample, premium, settings)
    return replace(guards.clearance(sample, channel, residuals, settings), excluded=rare)


def check_shown(shown: Sample, prices: Floats, settings: TtpSettings) -> None:
    """For columns that are not fitted, but get means by group."""
    _check_exposures(shown, settings)
    for column in (shown.y, *prices):
        _check_premium(shown, column, settings)
