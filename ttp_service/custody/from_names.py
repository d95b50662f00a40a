"""From a custodian's names to one class for each person. No name leaves this module."""

from dataclasses import dataclass, replace

import numpy as np

from shared.errors import ConflictError, InputError, counted, listing, quoted
from shared.records import Indices
from shared.tables.numbers import try_numbers
from shared.tables.table import Table
from shared.tables.text import level_key
from ttp_service.custody.spec import AttributeSpec, Sensitive
from ttp_service.names import checks
from ttp_service.names.classifier import classifier_for
from ttp_service.names.reading import find_names
from ttp_service.names.spec import NOUNS, NameClasses, OwnTables, Part
from ttp_service.names.tables import built_in_tables, own_tables
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.noise.classes import Classes


def classes_of(description: NameClasses, keep_probability: float) -> Classes:
    """Return the stored classes' channel: that of the names, and then the randomization within each stratum."""
    randomizing = Channel.randomized_response(description.classes_per_stratum, keep_probability).matrix
    classes = Classes.of(randomizing @ np.array(description.chances), np.array(description.prior))
    return replace(classes, keep_probability=keep_probability, table=description.table, parts=tuple(description.parts))


def keep_probability_for(spec: Sensitive, description: NameClasses) -> float:
    if spec.epsilon:
        return Channel.keep_probability_of(description.classes_per_stratum, spec.epsilon)
    assert isinstance(spec.keep_probability, float | int)
    return spec.keep_probability


def randomized(classes: Indices, description: NameClasses, keep: float, study: np.random.Generator | None) -> Indices:
    """Randomize each class among those of its stratum. Which of a person's names were found stays as it is."""
    if keep == 1:
        return classes
    stratum, within = np.divmod(classes, description.classes_per_stratum)
    drawn = Channel.randomized_response(description.classes_per_stratum, keep).draw(within, study)
    return np.where(classes == MISSING, MISSING, stratum * description.classes_per_stratum + drawn)


def without_quotable_header(table: Table, spec: AttributeSpec) -> Table:
    """In a file with no header, the first person's names stand in its place. So no message may quote a column."""
    for column in filter(None, [spec.id, *spec.columns[0].required_columns]):
        if not table.has(column):
            raise InputError(f"The file has no column {quoted(column)}. Its first row must hold the columns' names.")
    return table.without_warnings_that_name_columns()


@dataclass(frozen=True)
class Classified:
    description: NameClasses
    # For each row.
    classes: Indices
    # For each part, the share of the given names that the tables have.
    shares_found: dict[Part, float]


def _from_names(table: Table, spec: Sensitive, warnings: list[str]) -> Classified:
    assert spec.names is not None
    given = spec.name_table or "us-race"
    tables = own_tables(given) if isinstance(given, OwnTables) else built_in_tables(given)
    columns = {part: column for part, column in spec.names.by_part.items() if part in tables.by_part}
    if not columns:
        raise InputError(
            f"The tables have only {listing(NOUNS[part] for part in tables.by_part)}, so give that column."
        )
    if spec.levels and set(map(level_key, spec.levels)) != set(map(level_key, tables.levels)):
        raise InputError(
            f"With names, the levels are those of the tables: {listing(map(quoted, tables.levels), most=8)}."
        )
    found = {part: find_names(table, column, part, tables.by_part[part]) for part, column in columns.items()}
    is_person = ~np.any([each.is_company for each in found.values()], axis=0)
    classifier = classifier_for(tables, tuple(columns))
    classes = np.where(is_person, classifier.classes([each.positions for each in found.values()]), MISSING)
    shares = {part: round(each.share_listed(is_person), 3) for part, each in found.items()}

    warnings += checks.few_found(shares) + checks.seem_swapped(table, columns, tables)
    if not is_person.all():
        warnings.append(f"{counted((~is_person).sum(), 'row has', 'rows have')} a company's name, which is no answer.")
    description = classifier.description()
    reported = checks.reported_groups(table, spec.column, tables.levels)
    if (reported >= 0).any():
        warnings += checks.against_reports(classes_of(description, 1), classes, reported, tables.levels)
    return Classified(description, classes, shares)


def _from_classes(table: Table, spec: Sensitive, description: NameClasses) -> Classified:
    """Read the classes that `privatize` has made, which count from 1."""
    numbers = try_numbers(table, spec.column)
    is_class = np.isin(numbers.values, np.arange(1, description.count + 1))
    if (is_wrong := numbers.unreadable | (~is_class & ~np.isnan(numbers.values))).any():
        raise InputError(
            f"Column {quoted(spec.column)} should hold classes from 1 to {description.count}, but does not in "
            f"{table.where(is_wrong)}."
        )
    return Classified(description, np.where(is_class, np.nan_to_num(numbers.values) - 1, MISSING).astype(int), {})


def classify(table: Table, spec: Sensitive, earlier: NameClasses | None, warnings: list[str]) -> Classified:
    """`earlier` describes the set that these people join, whose classes must mean the same."""
    found = _from_classes(table, spec, spec.name_classes) if spec.name_classes else _from_names(table, spec, warnings)
    if earlier is None:
        return found
    if (earlier.fingerprint, earlier.parts) != (found.description.fingerprint, found.description.parts):
        raise ConflictError(
            "The attribute set was made with other tables or other columns of names, and keeps those. Use the same "
            "ones, or start a new set."
        )
    return replace(found, description=earlier)
