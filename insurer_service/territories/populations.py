"""Prepares the populations' shares for the TTP, which puts them into its model of who lives where."""

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.spec import Territory
from insurer_service.territories.matching import Matched
from shared.errors import listing, quoted
from shared.messages import LOG_SHARE_STEP
from shared.records import Indices
from shared.tables.text import find_level

# A smaller share counts as this. Its logarithm would say much about the area, and little about the policyholders.
_SMALLEST_SHARE = 0.01


def rounded_log_shares(book: Book, matched: Matched, codes: Indices, levels: int) -> list[list[int]]:
    """Return each population's share of each level that `codes` number, in whole steps of its logarithm.

    A level of merged areas gets their mean by exposure. One with no known population gets the whole book's.
    """
    shares = matched.areas.shares
    assert shares is not None
    area = matched.area_of_rows
    exposure = book.v * book.fitted * (area >= 0) * np.isfinite(shares[0])[area]
    totals = np.array([np.bincount(codes, exposure * row[area], levels) for row in np.nan_to_num(shares)])
    totals[:, totals.sum(axis=0) == 0] = totals.sum(axis=1, keepdims=True) + 1e-100
    logs = np.log(np.maximum(totals / totals.sum(axis=0), _SMALLEST_SHARE))
    steps: list[list[int]] = np.round(logs / LOG_SHARE_STEP).astype(int).tolist()
    return steps


def mismatch_warnings(options: Territory | None, levels: list[str]) -> list[str]:
    """Warn if the populations are not named as the attribute's levels. Only the fit tells the insurer those."""
    if options is None or options.population is None:
        return []
    named = {find_level(name, levels) for name in options.population}
    if named == set(range(len(levels))):
        return []
    return [
        f"territory.population names {listing(map(quoted, options.population))}, but the attribute's levels are "
        f"{listing(map(quoted, levels))}. The fit used the columns as far as they predict the groups."
    ]
