"""Merges thin territories with thin neighbours, for the TTP's fit alone.

The TTP must not fit a level of a few people. If all such territories shared one level, it could not tell their mix of
groups, which differs from region to region. The tariff later prices every territory on its own again.
"""

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.territories.matching import Places
from insurer_service.territories.positions import as_points
from insurer_service.transforms.factors import OTHER_LABEL, LevelFactor
from shared.records import Floats, Indices


def _clusters(members: Indices, points: Floats, people: Indices, fewest: int) -> list[Indices]:
    """Halve the members across their longest side, for as long as both halves keep the `fewest` people."""
    waiting, clusters = [members], []
    while waiting:
        members = waiting.pop()
        along = points[members, np.ptp(points[members], axis=0).argmax()]
        members = members[np.argsort(along, kind="stable")]
        before = np.cumsum(people[members])
        smaller_half = np.minimum(before, before[-1] - before)
        cut = int(smaller_half.argmax()) + 1
        if smaller_half[cut - 1] >= fewest:
            waiting += [members[:cut], members[cut:]]
        else:
            clusters.append(members)
    return clusters


def merged_territory(book: Book, places: Places) -> LevelFactor:
    """Return the territory as the TTP fits it. It knows the territories that have policies, and no others."""
    labels, fewest = places.factor.labels, book.spec.transform.min_level_people
    codes = places.factor.from_table(book.table)
    people = book.people_by_level(codes, len(labels))
    has_policies = np.bincount(codes, minlength=len(labels)) > 0
    is_thin = has_policies & (people < fewest)

    levels = {labels[code]: np.array([code]) for code in np.flatnonzero(people >= fewest)}
    placed = np.flatnonzero(is_thin & places.is_placed)
    if people[placed].sum() >= fewest:
        is_thin[placed] = False
        for members in _clusters(placed, as_points(places.positions), people, fewest):
            levels[f"{labels[members[people[members].argmax()]]} and {len(members) - 1} nearby"] = members
    if people[is_thin].sum() >= fewest or not levels:
        levels[OTHER_LABEL] = np.flatnonzero(is_thin)

    # In the order of their codes, as any factor's levels are. The order of the clusters would trace the map.
    names = sorted(levels)
    exposure = np.bincount(codes, book.v * book.fitted, len(labels))
    largest = int(exposure.argmax())
    # The few thin territories that are left join the level of the largest.
    holding_largest = next((code for code, name in enumerate(names) if largest in levels[name]), 0)
    merged = np.full(len(labels), holding_largest)
    for code, name in enumerate(names):
        merged[levels[name]] = code
    empty_code = places.factor.empty_code
    return LevelFactor(
        name=places.factor.name,
        labels=names,
        codes={labels[code]: int(merged[code]) for code in np.flatnonzero(has_policies) if code != empty_code},
        empty_code=None if empty_code is None else int(merged[empty_code]),
        reference="" if largest == empty_code else labels[largest],
        is_territory=True,
    )
