"""What the custodian is told of an upload of names. These are totals, and never a name."""

import numpy as np

from shared.errors import counted, listing, quoted
from shared.records import Indices
from shared.tables.labels import read_levels
from shared.tables.table import Table
from shared.tables.text import find_level
from ttp_service.names.reading import find_texts
from ttp_service.names.spec import NOUNS, Part
from ttp_service.names.tables import Tables
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.noise.classes import STEPS, Classes

_OTHER_PART: dict[Part, Part] = {"surname": "first", "first": "surname"}
_LOW_SHARE = 0.7
_PROBED_ROWS = 2000
_MOST_REPORTED_VALUES = 1000
_FEWEST_REPORTERS = 100
# A group is found too seldom or too often if it is off by this share, beyond two standard errors.
_LARGEST_MISS = 0.2


def few_found(shares: dict[Part, float]) -> list[str]:
    return [
        f"Only {share:.0%} of the {NOUNS[part]} are in the tables. Check the column, and that the tables are for this "
        "population."
        for part, share in shares.items()
        if share < _LOW_SHARE
    ]


def seem_swapped(table: Table, columns: dict[Part, str], tables: Tables) -> list[str]:
    """Warn if each column's names are mostly commoner in the other part's table than in their own."""
    if len(tables.by_part) < 2:
        return []

    def is_misplaced(part: Part, column: str) -> bool:
        texts = table.cells(column).drop_nulls()
        texts = texts.gather_every(max(len(texts) // _PROBED_ROWS, 1))
        frequencies = []
        for each in (part, _OTHER_PART[part]):
            names = tables.by_part[each]
            positions = find_texts(texts, each, names)
            frequencies.append(names.counts[positions].sum(axis=1) / names.counts.sum() * (positions >= 0))
        own, other = frequencies
        return bool(np.sum(other > own) > np.sum(own > other))

    misplaced = [
        f"{quoted(column)} seems to hold {NOUNS[_OTHER_PART[part]]}"
        for part, column in columns.items()
        if is_misplaced(part, column)
    ]
    if not misplaced:
        return []
    return [f"The columns of names may be swapped: {' and '.join(misplaced)}. If so, start the set again."]


def reported_groups(table: Table, column: str, levels: list[str]) -> Indices:
    """Return the group that each row has reported itself, if the file has such a column. Other values are none."""
    if not table.has(column):
        return np.full(table.rows, MISSING)
    found = read_levels(table, column, _MOST_REPORTED_VALUES)
    positions = [find_level(label, levels) for label in found.labels]
    return np.asarray(np.array([MISSING if each is None else each for each in [*positions, None]])[found.codes])


def against_reports(classes: Classes, of_people: Indices, reported: Indices, levels: list[str]) -> list[str]:
    """Test the tables on the people who also reported their group. A group's ψ has mean 1 among its members."""
    weights = classes.weights_of(of_people, None) / STEPS
    debiased = Channel.of_classes(classes).weights(np.arange(len(levels))) @ weights
    records, found, misses = weights.sum(axis=0), [], []
    for group, level in enumerate(levels):
        members = (reported == group) & (of_people >= 0)
        if members.sum() < _FEWEST_REPORTERS:
            continue
        share = debiased[group, members].sum() / records[members].sum()
        error = np.linalg.norm(debiased[group, members] - share * records[members]) / records[members].sum()
        found.append(f"{share:.0%} of {quoted(level)} (±{2 * error:.0%})")
        if abs(share - 1) > _LARGEST_MISS + 2 * error:
            misses.append(quoted(level))
    if not found:
        return []
    people = counted(np.count_nonzero((reported >= 0) & (of_people >= 0)), "person", "people")
    outcome = (
        f"The tables fit {listing(misses)} badly, so the results may lie outside their stated range."
        if misses
        else "That agrees with the tables, under which each would be 100%."
    )
    return [
        f"Among {people} who also reported their group, the corrected names find {listing(found, most=8)}. {outcome}"
    ]
