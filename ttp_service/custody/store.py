"""The stored values of attribute sets."""

import uuid
from typing import NamedTuple

import numpy as np
import polars as pl
import sqlalchemy as sa

from shared.errors import NotFoundError
from shared.security.pseudonyms import pseudonymise
from shared.storage.tokens import Caller
from shared.tables.labels import canonical_ids, read_ids
from shared.tables.table import Table
from ttp_service import audit_log
from ttp_service.custody import privacy
from ttp_service.custody.attributes import AttributeSet, add_people
from ttp_service.custody.catalogue import DELETED, find_row, get_row, lock_name
from ttp_service.custody.from_names import without_quotable_header
from ttp_service.custody.spec import AttributeSpec
from ttp_service.enrolment import load_enrolment
from ttp_service.names.spec import Part
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets, fits, releases
from ttp_service.shards.dealing import Packed


def load(ttp: Ttp, connection: sa.Connection, set_id: str) -> AttributeSet:
    if (stored := ttp.blobs.find(connection, f"sets/{set_id}")) is None:
        raise NotFoundError(DELETED)
    return AttributeSet.unpack(stored)


def load_in_stripes(ttp: Ttp, connection: sa.Connection, set_id: str) -> Packed[AttributeSet]:
    """Valid while the connection is open."""
    try:
        return Packed(AttributeSet, ttp.blobs.ranges(connection, [f"sets/{set_id}"]), ("reported",))
    except NotFoundError:
        raise NotFoundError(DELETED) from None


def _save(ttp: Ttp, connection: sa.Connection, set_id: str, content: AttributeSet) -> None:
    ttp.blobs.put(connection, f"sets/{set_id}", content.pack())
    connection.execute(attribute_sets.update().where(attribute_sets.c.id == set_id).values(records=content.records))


def _pseudonyms(ttp: Ttp, caller: Caller, ids: pl.Series) -> np.ndarray:
    with ttp.database.read() as connection:
        linkage_key = load_enrolment(ttp, connection, str(caller.insurer)).linkage_key
    return pseudonymise(ids, linkage_key)


class Uploaded(NamedTuple):
    is_new: bool
    # How many people the set now holds.
    records: int
    warnings: list[str]
    names_found: dict[Part, float]


def upload(ttp: Ttp, caller: Caller, name: str, table: Table, spec: AttributeSpec) -> Uploaded:
    if spec.columns[0].names:
        table = without_quotable_header(table, spec)
    pseudonyms = _pseudonyms(ttp, caller, read_ids(table, spec.id))
    seed = ttp.settings.study_seed
    # Its own stream, or a book simulated from the same seed would be correlated with its noise.
    study = None if seed is None else np.random.default_rng([seed, int.from_bytes(b"noise")])
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        row = find_row(connection, caller.insurer, name)
        stored = load(ttp, connection, row["id"]) if row else None
        budget = spec.release_budget
        if budget and row is None:
            privacy.check_cap(ttp, budget)
        content, fresh = add_people(stored, table, spec.columns, pseudonyms, study, release_epsilon=budget)
        warnings = fresh.warnings
        set_id = row["id"] if row else uuid.uuid4().hex
        if row is None:
            values = {"id": set_id, "insurer": caller.insurer, "name": name, "records": 0, "fits_spent": 0}
            connection.execute(attribute_sets.insert().values(**values, release_epsilon=budget))
        _save(ttp, connection, set_id, content)
        if budget and fresh.spent:
            warnings += privacy.charge_for_edges(ttp, connection, caller.token_id, set_id, name, fresh.spent, budget)
        if row and budget:
            named = [level for column in spec.columns for level in column.levels or column.confusion or ()]
            warnings += privacy.make_private(ttp, connection, caller.token_id, row, content, budget, named)
        added = content.records - (stored.records if stored else 0)
        details = {"people": added, **({"release_epsilon": budget} if budget and row is None else {})}
        audit_log.record(ttp, connection, caller.token_id, "people added", insurer=caller.insurer, set=name, **details)
    epsilon = (row and row["release_epsilon"]) or budget
    warnings += privacy.warnings_for(content, is_private=bool(epsilon), is_new=row is None)
    warnings += privacy.weak_promise(content, epsilon) if epsilon else []
    return Uploaded(row is None, content.records, [*table.layout.warnings, *warnings], fresh.names_found)


def make_private(ttp: Ttp, caller: Caller, name: str, epsilon: float, levels: list[str]) -> tuple[int, list[str]]:
    """How many people the set holds, and warnings."""
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        row = get_row(connection, caller.insurer, name)
        content = load(ttp, connection, row["id"])
        warnings = privacy.make_private(ttp, connection, caller.token_id, row, content, epsilon, levels)
    return content.records, warnings + privacy.weak_promise(content, row["release_epsilon"] or epsilon)


def erase(ttp: Ttp, caller: Caller, name: str, ids: list[str]) -> tuple[int, int]:
    """How many people were erased, and how many remain."""
    pseudonyms = _pseudonyms(ttp, caller, canonical_ids(pl.Series(ids, dtype=pl.String).str.strip_chars()))
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        set_id = get_row(connection, caller.insurer, name)["id"]
        stored = load(ttp, connection, set_id)
        content = stored.erase(pseudonyms)
        _save(ttp, connection, set_id, content)
        erased = stored.records - content.records
        audit_log.record(
            ttp, connection, caller.token_id, "people erased", insurer=caller.insurer, set=name, people=erased
        )
    ttp.database.scrub()
    return erased, content.records


def delete(ttp: Ttp, caller: Caller, name: str) -> None:
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        set_id = get_row(connection, caller.insurer, name)["id"]
        ttp.blobs.delete(connection, f"sets/{set_id}")
        for key in connection.scalars(sa.select(fits.c.key).where(fits.c.attribute_set == set_id)).all():
            ttp.blobs.delete(connection, f"fits/{key}/delivery")
        connection.execute(releases.delete().where(releases.c.attribute_set == set_id))
        connection.execute(attribute_sets.delete().where(attribute_sets.c.id == set_id))
        audit_log.record(ttp, connection, caller.token_id, "set deleted", insurer=caller.insurer, set=name)
    ttp.database.scrub()
