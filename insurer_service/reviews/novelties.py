"""What newer data has that the model's portfolio had not: new levels, and numbers beyond its range."""

import numpy as np

from insurer_service.models.ranges import Ranges
from insurer_service.pricing.partly import read_leniently
from insurer_service.reviews.observed import Observed
from insurer_service.reviews.records import NewLevel
from insurer_service.transforms.factors import EMPTY_LABEL, LevelFactor
from shared.errors import counted, listing, percent, quoted
from shared.records import Flags

_MOST_LISTED = 100


def _new_levels_of(observed: Observed, name: str, refused: Flags) -> list[NewLevel]:
    table, exposure = observed.extract.table, observed.extract.book.v
    factor = observed.predicted.rating.factors[name]
    if isinstance(factor, LevelFactor):
        _, found = factor.read_column(table)
        labels, codes = [EMPTY_LABEL, *found.labels], found.codes[refused] + 1
    else:
        labels, codes = [EMPTY_LABEL], np.zeros(refused.sum(), np.intp)
    rows = np.bincount(codes)
    shares = np.bincount(codes, exposure[refused]) / exposure.sum()
    largest_first = sorted(np.flatnonzero(rows), key=lambda code: -shares[code])
    return [
        NewLevel(factor=name, level=labels[code], rows=rows[code], exposure_share=shares[code])
        for code in largest_first[:_MOST_LISTED]
    ]


def new_levels(observed: Observed) -> list[NewLevel]:
    found = []
    for name in observed.predicted.rating.factors:
        if (refused := observed.predicted.refused[name]).any():
            found += _new_levels_of(observed, name, refused)
    return found


def _of_refused_rows(observed: Observed, levels: list[NewLevel]) -> list[str]:
    refused, exposure = ~observed.is_priced, observed.extract.book.v
    if not refused.any():
        return []
    share = percent(float(exposure[refused].sum() / exposure.sum()))
    named = listing(f"{each.factor} = {quoted(each.level)}" for each in levels)
    return [
        f"A quote would refuse {counted(refused.sum(), 'policy', 'policies')}, with {share} of the exposure, in "
        f"{observed.extract.table.where(refused)}. The review leaves such policies out."
        + (f" These levels are new: {named}." if levels else "")
    ]


def _of_controls(observed: Observed) -> list[str]:
    found = []
    for name, control in observed.predicted.rating.controls.items():
        unknown = observed.predicted.refused.get(name)
        if unknown is None or unknown.any():
            where = "any row" if unknown is None else observed.extract.table.where(unknown)
            found.append(
                f"The control {quoted(name)} has no value that the model knows in {where}. The expected claims there "
                f"are at its reference, {quoted(control.reference)}."
            )
    return found


def _of_ranges(observed: Observed, ranges: Ranges) -> list[str]:
    found, table = [], observed.extract.table
    for name, (lowest, highest) in ranges.items():
        values = read_leniently(observed.quoted.rating.factors[name], table).values
        if (outside := (values < lowest) | (values > highest)).any():
            found.append(
                f"{quoted(name)} lies outside the portfolio's range, {lowest:.12g} to {highest:.12g}, in "
                f"{table.where(outside)}."
            )
    return found


def novelty_warnings(observed: Observed, levels: list[NewLevel], ranges: Ranges) -> list[str]:
    return _of_refused_rows(observed, levels) + _of_controls(observed) + _of_ranges(observed, ranges)
