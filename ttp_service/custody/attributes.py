"""From a custodian's table to one privatized level per person. True values never leave this module."""

from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from shared import limits
from shared.errors import ConflictError, InputError, counted, listing, quoted
from shared.records import Codes, Flags, Floats, Indices, Octets, Record
from shared.security.pseudonyms import look_up, people
from shared.tables.labels import Levels, read_levels
from shared.tables.table import Table
from shared.tables.text import find_level, key_for
from ttp_service.custody.bands import Bands, EdgeSource, choose_bands
from ttp_service.custody.from_names import classes_of, classify, keep_probability_for, randomized
from ttp_service.custody.no_answer import answered_numbers, unanswered_keys
from ttp_service.custody.private_edges import PrivateQuantiles, cost_of_edges
from ttp_service.custody.spec import Sensitive
from ttp_service.names.spec import NameClasses, Part
from ttp_service.noise.channel import MISSING, Channel

# An erased person's pseudonym stays, so that a later upload cannot draw for them again.
ERASED = -2
RARE_PEOPLE = 10
_SLIP_SHARE = 0.02
_SMALL_SHARE = 0.005


class Attribute(Record):
    """One sensitive column, without its name."""

    levels: list[str]
    # None where the noise is unknown.
    noise: Floats | None
    drawn_here: bool
    edges: list[float] | None = None
    edge_source: EdgeSource = "data"
    # Where the stored values are classes of names. `noise` is then the randomization among a stratum's classes.
    names: NameClasses | None = None

    @property
    def stored_values(self) -> int:
        return self.names.count if self.names else len(self.levels)

    @property
    def keep_probability(self) -> float | None:
        return None if self.noise is None else Channel(self.noise).keep_probability

    @property
    def private_levels(self) -> list[str]:
        """On a private set, bands whose edges come from people's values go by number."""
        count = len(self.levels)
        return (
            [f"band {number:0{len(str(count))}} of {count}" for number in range(1, count + 1)]
            if self.edges and self.edge_source != "given"
            else self.levels
        )


class AttributeSet(Record):
    attributes: list[Attribute]
    pseudonyms: Octets
    reported: Codes
    # Counts the uploads and erasures since the first, whether or not they changed anyone. So it tells nothing of
    # who is in the set.
    state: int = 0

    @property
    def levels(self) -> list[str]:
        return ["/".join(parts) for parts in product(*(attribute.levels for attribute in self.attributes))]

    @property
    def private_levels(self) -> list[str]:
        return ["/".join(parts) for parts in product(*(attribute.private_levels for attribute in self.attributes))]

    @property
    def channel(self) -> Channel | None:
        if (first := self.attributes[0]).names:
            return Channel.of_classes(classes_of(first.names, first.keep_probability or 1))
        matrices = [attribute.noise for attribute in self.attributes if attribute.noise is not None]
        return Channel(reduce(lambda a, b: np.kron(a, b), matrices)) if matrices else None

    @property
    def records(self) -> int:
        return int((self.reported >= 0).sum())

    def reports_of(self, pseudonyms: Octets) -> Indices:
        return np.asarray(
            np.maximum(np.append(self.reported, MISSING).astype(np.int8)[look_up(pseudonyms, self.pseudonyms)], MISSING)
        )

    def join(self, pseudonyms: Octets) -> tuple[Indices, Indices]:
        """Each row's person, and each person's stored level."""
        first, person = people(pseudonyms)
        return person, self.reports_of(pseudonyms if len(first) == len(person) else pseudonyms[first])

    def erase(self, pseudonyms: Octets) -> "AttributeSet":
        rows, reported = look_up(pseudonyms, self.pseudonyms), self.reported.copy()
        reported[rows[rows >= 0]] = ERASED
        return self.model_copy(update={"reported": reported, "state": self.state + 1})


def noise_matrix(spec: Sensitive, levels: list[str]) -> Floats | None:
    if spec.keep_probability == "unknown":
        return None
    if spec.confusion is None:
        keep = Channel.keep_probability_of(len(levels), spec.epsilon) if spec.epsilon else spec.keep_probability
        assert keep is not None
        return Channel.randomized_response(len(levels), keep).matrix
    level_key = key_for(levels)
    keys = [level_key(level) for level in levels]
    given = {level_key(true): {level_key(s): p for s, p in row.items()} for true, row in spec.confusion.items()}
    if set(given) != set(keys) or any(set(row) - set(keys) for row in given.values()):
        raise InputError(
            f"The confusion matrix must use just the levels {listing(map(quoted, levels), len(levels), 20)}."
        )
    return Channel(np.array([[given[true].get(report, 0.0) for true in keys] for report in keys])).matrix


def _check_public_names(spec: Sensitive, levels: list[str], values: Indices) -> None:
    """The insurer sees a private set's level names, so none may owe its place to a few people."""
    counts = np.bincount(values[values != MISSING], minlength=len(levels))
    rare = [quoted(level) for level, count in zip(levels, counts, strict=True) if count < RARE_PEOPLE]
    if rare and not (spec.levels or spec.confusion or spec.quantiles or spec.edges):
        raise InputError(
            f"In column {quoted(spec.column)}, fewer than {RARE_PEOPLE} people have the rare level {listing(rare)}. "
            "The insurer sees a private set's level names, so nothing was stored. Correct, merge or empty those "
            "values, or list every level under `levels` to publish it all the same."
        )


def _stored_bands(spec: Sensitive, earlier: Attribute) -> Bands:
    if not earlier.edges:
        raise ConflictError(f"The attribute set has levels, so column {quoted(spec.column)} cannot be cut into bands.")
    if spec.edges and sorted(set(spec.edges)) != earlier.edges:
        raise ConflictError("The attribute set was made with other edges, which cannot change.")
    return Bands(earlier.edges, earlier.edge_source)


def _slips(found: Levels, candidates: list[str], declared: list[str]) -> list[str]:
    """Rare values that one row alone has, or that nearly spell a level."""
    counts = dict(zip(found.keys, np.bincount(found.codes[found.codes >= 0]).tolist(), strict=True))
    levels = declared or [key for key in candidates if counts[key] >= RARE_PEOPLE]
    rare = [key for key in candidates if counts[key] < RARE_PEOPLE and counts[key] <= _SLIP_SHARE * len(found.codes)]
    return [
        key
        for key in rare
        if len(levels) > 1
        and (
            counts[key] == 1 or get_close_matches(key, levels, 1, 0.75) or any(_extends(key, level) for level in levels)
        )
    ]


def _extends(first: str, second: str) -> bool:
    return first.isalpha() and second.isalpha() and min(len(first), len(second)) == 1 and first[0] == second[0]


def _read_levels(
    table: Table, spec: Sensitive, earlier: Attribute | None, warnings: list[str]
) -> tuple[list[str], Indices]:
    declared = earlier.levels if earlier else spec.levels or list(spec.confusion or [])
    if declared and (unlabelled := table.codes_behind(spec.column)):
        # The levels may be the codes, and not the labels that the file has on some of them.
        labels = table.layout.codes[table.position(spec.column)]
        table = table if any(find_level(label, declared) is not None for label in labels) else unlabelled
    found = read_levels(table, spec.column, limits.SENSITIVE_LEVELS, key_for(declared) if declared else None)
    levels = {found.key(level): level for level in declared}
    shown = dict(zip(found.keys, found.labels, strict=True))
    blanks = unanswered_keys(shown, set(levels), spec, warnings)
    unknown = {key: label for key, label in shown.items() if key not in levels and key not in blanks}
    if slips := _slips(found, list(unknown), list(levels)):
        named = [quoted(unknown.pop(key)) for key in slips]
        warnings.append(
            f"In column {quoted(spec.column)}, {listing(named)} appears in fewer than "
            f"{RARE_PEOPLE} rows and looks mistyped, so it counts as empty. Correct it and upload those people again, "
            "or list it under `levels` if it is a group."
        )
    if declared and unknown:
        raise InputError(
            f"Column {quoted(spec.column)} has the level {listing(map(quoted, unknown.values()))}, which is not "
            f"among {listing(map(quoted, declared), len(declared), 20)}. A set's levels are fixed by its first upload."
        )
    levels = levels or unknown
    if len(levels) < 2:
        raise InputError(f"Column {quoted(spec.column)} needs at least two levels; it has {len(levels)}.")
    for code, key in enumerate(found.keys):
        # No row numbers: `run` copies the custodian's warnings into the report.
        if key in unknown and (found.codes == code).sum() < RARE_PEOPLE:
            warnings.append(
                f"In column {quoted(spec.column)}, {quoted(shown[key])} appears in fewer than {RARE_PEOPLE} rows, yet "
                "counts as a group. If it is a slip, correct the file and start the set again."
            )
    keys = sorted(levels)
    recode = np.array([*(keys.index(key) if key in levels else MISSING for key in found.keys), MISSING])
    return [levels[key] for key in keys], recode[found.codes]


def _small_groups(spec: Sensitive, attribute: Attribute, values: Indices) -> list[str]:
    """Warn of a group that is a sliver of the set. Values that are noisy already are corrected for the noise."""
    counts = np.bincount(values, minlength=len(attribute.levels)).astype(float)
    if spec.privatized and attribute.noise is not None:
        counts = np.linalg.solve(attribute.noise, counts)
    # A rarer one has been warned of as a possible slip.
    is_small = (counts < _SMALL_SHARE * len(values)) & (spec.privatized | (counts >= RARE_PEOPLE))
    small = [quoted(level) for level, marked in zip(attribute.levels, is_small, strict=True) if marked]
    if not small:
        return []
    return [
        f"In column {quoted(spec.column)}, the group {listing(small)} is very small, at under {_SMALL_SHARE:.1%} of "
        "the people. The noise may hide its claims. If it is no group of its own, merge it or list it under `missing`."
    ]


@dataclass(frozen=True)
class Privatized:
    attributes: list[Attribute]
    # (columns, people). MISSING in every column if any is.
    reported: Indices
    warnings: list[str]
    # What private quantiles have cost, in the ledger's units.
    spent: int
    # For each column of names, the share that the tables have.
    names_found: dict[Part, float] = field(default_factory=dict)


def _one_value_each(codes: Indices, person: Indices) -> tuple[Indices, Flags]:
    """Return each person's value, and whether their rows have two."""
    highest = np.full(int(person.max()) + 1, MISSING)
    np.maximum.at(highest, person, codes)
    conflicting = np.zeros(len(highest), bool)
    conflicting[person[(codes != MISSING) & (codes != highest[person])]] = True
    return highest, conflicting


def _privatize_names(
    table: Table, spec: Sensitive, person: Indices, before: Attribute | None, study: np.random.Generator | None
) -> Privatized:
    warnings: list[str] = []
    found = classify(table, spec, before.names if before else None, warnings)
    description = found.description
    keep = keep_probability_for(spec, description)
    # This refuses classes that cannot tell the groups apart, before anything is stored.
    Channel.of_classes(classes_of(description, keep))
    classes, conflicting = _one_value_each(found.classes, person)
    if conflicting.any():
        ids_have = counted(conflicting.sum(), "id has", "ids have")
        warnings.append(f"{ids_have} two names that point different ways, which counts as no answer.")
    if (unnamed := classes == MISSING).any():
        warnings.append(f"{counted(unnamed.sum(), 'id has', 'ids have')} no name in the tables, which is no answer.")
    classes[conflicting] = MISSING
    noise = Channel.randomized_response(description.classes_per_stratum, keep).matrix
    attribute = Attribute(levels=description.levels, noise=noise, drawn_here=not spec.privatized, names=description)
    reported = classes if spec.privatized else randomized(classes, description, keep, study)
    return Privatized([attribute], reported[None], warnings, 0, found.shares_found)


def privatize(
    table: Table,
    specs: list[Sensitive],
    person: Indices,
    earlier: list[Attribute] | None = None,
    study: np.random.Generator | None = None,
    *,
    release_epsilon: float | None = None,
) -> Privatized:
    """One draw for each person and column, however many rows the person has.

    `release_epsilon` is that of a new private set, which pays for any quantiles.
    """
    if earlier and len(earlier) != len(specs):
        raise ConflictError("The attribute set has another number of sensitive columns.")
    if earlier and specs[0].is_from_names != (earlier[0].names is not None):
        raise ConflictError(
            "A set holds either recorded values or classes of names, and its first upload decides which."
        )
    if specs[0].is_from_names:
        return _privatize_names(table, specs[0], person, earlier[0] if earlier else None, study)
    count, warnings = int(person.max()) + 1, list[str]()
    attributes, reports, conflicting = [], [], np.zeros(count, bool)
    is_private, quantiles, spent = release_epsilon is not None and not earlier, None, 0
    if release_epsilon and is_private and (quantiled := sum(bool(spec.quantiles) for spec in specs)):
        spent = cost_of_edges(release_epsilon)
        quantiles = PrivateQuantiles(spent // quantiled, study)
    for index, spec in enumerate(specs):
        before, banding = earlier[index] if earlier else None, dict[str, Any]()
        if spec.quantiles or spec.edges:
            values = answered_numbers(table, spec, warnings)
            bands = _stored_bands(spec, before) if before else choose_bands(spec, values, person, quantiles, warnings)
            levels, banding = bands.levels, {"edges": bands.edges, "edge_source": bands.source}
            codes = np.where(np.isfinite(values), np.searchsorted(bands.edges, values, side="right"), MISSING)
        else:
            levels, codes = _read_levels(table, spec, before, warnings)
        noise = noise_matrix(spec, levels)
        attributes.append(Attribute(levels=levels, noise=noise, drawn_here=not spec.privatized, **banding))
        highest, has_two = _one_value_each(codes, person)
        conflicting |= has_two
        if is_private:
            _check_public_names(spec, levels, highest)
        if before is None:
            warnings += _small_groups(spec, attributes[-1], highest[highest != MISSING])
        reports.append(highest if spec.privatized or noise is None else Channel(noise).draw(highest, study))
    if (combined := prod(len(attribute.levels) for attribute in attributes)) > limits.SENSITIVE_LEVELS:
        raise InputError(
            f"The sensitive columns have {combined} levels together; the limit is {limits.SENSITIVE_LEVELS}."
        )
    reported = np.array(reports)
    empty = (reported == MISSING).any(axis=0)
    if conflicting.any():
        ids_have = counted(conflicting.sum(), "id has", "ids have")
        warnings.append(f"{ids_have} two different attribute values, which counts as no answer.")
    if empty.any():
        warnings.append(f"{counted(empty.sum(), 'id has', 'ids have')} an empty attribute, which counts as no answer.")
    reported[:, empty | conflicting] = MISSING
    return Privatized(attributes, reported, warnings, spent)


def _same_noise(old: Attribute, new: Attribute) -> bool:
    if old.levels != new.levels or old.noise is None or new.noise is None:
        return old.levels == new.levels and old.noise is new.noise
    return bool(np.allclose(old.noise, new.noise, rtol=0, atol=1e-9))


def check_same_noise(stored: list[Attribute], asked: list[Attribute]) -> None:
    if not all(map(_same_noise, stored, asked)):
        raise ConflictError("The attribute set was made with another keep probability or noise, which cannot change.")


def add_people(
    stored: AttributeSet | None,
    table: Table,
    specs: list[Sensitive],
    pseudonyms: Octets,
    study: np.random.Generator | None,
    *,
    release_epsilon: float | None,
) -> tuple[AttributeSet, Privatized]:
    """A person already in the set keeps their first value: the new draw is thrown away unseen."""
    first, person = people(pseudonyms)
    fresh = privatize(
        table, specs, person, stored.attributes if stored else None, study, release_epsilon=release_epsilon
    )
    present = fresh.reported[0] != MISSING
    sizes = [attribute.stored_values for attribute in fresh.attributes]
    reported = np.ravel_multi_index(tuple(fresh.reported[:, present]), sizes)
    upload = AttributeSet(attributes=fresh.attributes, pseudonyms=pseudonyms[first[present]], reported=reported)
    if stored is None:
        if not upload.records:
            raise InputError("No id in the file has a usable value of the attribute: each is empty, or has two values.")
        return upload, fresh
    check_same_noise(stored.attributes, upload.attributes)
    new = look_up(upload.pseudonyms, stored.pseudonyms) < 0
    if not new.all():
        people_were = counted((~new).sum(), "person was", "people were")
        fresh.warnings.append(
            f"{people_were} already in the set or erased from it. The upload changes nothing for them."
        )
    merged = AttributeSet(
        attributes=stored.attributes,
        pseudonyms=np.vstack([stored.pseudonyms, upload.pseudonyms[new]]),
        reported=np.concatenate([stored.reported, upload.reported[new]]),
        state=stored.state + 1,
    )
    return merged, fresh
