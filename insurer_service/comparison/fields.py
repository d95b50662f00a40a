"""What a rating engine would have to change, to go from one model to another."""

from insurer_service.pricing.rating import Rating
from insurer_service.transforms.factors import EMPTY_LABEL, LevelFactor
from shared.tables.text import fold

ANY_NUMBER = "(any number that is not one of its levels)"


def fields_added(old: Rating, new: Rating) -> list[str]:
    """List the fields that only the new model needs."""
    known = set(map(fold, old.fields))
    return [name for name in new.fields if fold(name) not in known]


def _levels(rating: Rating, field: str) -> list[str]:
    levels = [level for reader in rating.fields[field] if isinstance(reader, LevelFactor) for level in reader.codes]
    return list(dict.fromkeys(levels))


def _refused(old: Rating, old_field: str, new: Rating, new_field: str) -> list[str]:
    def is_lost(value: str | None) -> bool:
        return old.accepts(old_field, value) and not new.accepts(new_field, value)

    refused = list(filter(is_lost, _levels(old, old_field)))
    if is_lost(None):
        refused.append(EMPTY_LABEL)
    if _levels(new, new_field) and not _levels(old, old_field):
        refused.append(ANY_NUMBER)
    return refused


def levels_refused(old: Rating, new: Rating) -> dict[str, list[str]]:
    """For each field of both models, list the values that the old one prices and the new one refuses."""
    old_names = {fold(name): name for name in old.fields}
    shared = [name for name in new.fields if fold(name) in old_names]
    found = {name: _refused(old, old_names[fold(name)], new, name) for name in shared}
    return {name: levels for name, levels in found.items() if levels}
