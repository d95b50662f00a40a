"""The stored values of attribute sets."""

import time
import uuid
from typing import NamedTuple

import numpy as np
import polars as pl
import sqlalchemy as sa

from shared.errors import NotFoundError, counted
from shared.records import Octets
from shared.security.pseudonyms import pseudonymise
from shared.storage.tokens import Caller
from shared.tables.labels import canonical_ids, read_ids
from shared.tables.table import Table
from ttp_service import audit_log, schema
from ttp_service.custody import privacy
from ttp_service.custody.attributes import AttributeSet, add_people
from ttp_service.custody.catalogue import DELETED, find_row, get_row, lock_name, row_by_id
from ttp_service.custody.from_names import without_quotable_header
from ttp_service.custody.invited import Invited, Status
from ttp_service.custody.spec import AttributeSpec
from ttp_service.enrolment import load_enrolment
from ttp_service.names.spec import Part
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets, fits
from ttp_service.shards.dealing import Packed


def load_uploaded(ttp: Ttp, connection: sa.Connection, set_id: str) -> AttributeSet:
    """Return the set without the answers of those who were invited."""
    if (stored := ttp.blobs.find(connection, f"sets/{set_id}")) is None:
        raise NotFoundError(DELETED)
    return AttributeSet.unpack(stored)


def load(ttp: Ttp, connection: sa.Connection, set_id: str) -> AttributeSet:
    """Return every value. One transaction reads them all, so they are of one state of the set."""
    uploaded, link_changes = load_uploaded(ttp, connection, set_id), row_by_id(connection, set_id)["link_changes"]
    return uploaded if link_changes is None else Invited(ttp, connection, set_id).joined_to(uploaded, link_changes)


def _uploaded_in_stripes(ttp: Ttp, connection: sa.Connection, set_id: str) -> Packed[AttributeSet]:
    try:
        return Packed(AttributeSet, ttp.blobs.ranges(connection, [f"sets/{set_id}"]), ("reported",))
    except NotFoundError:
        raise NotFoundError(DELETED) from None


def load_in_stripes(ttp: Ttp, connection: sa.Connection, set_id: str) -> Packed[AttributeSet]:
    """Valid while the connection is open."""
    if row_by_id(connection, set_id)["link_changes"] is None:
        return _uploaded_in_stripes(ttp, connection, set_id)
    return Packed(AttributeSet, load(ttp, connection, set_id).pack(), ("reported",))


def load_outline(ttp: Ttp, connection: sa.Connection, set_id: str) -> AttributeSet:
    """Return the set's levels and noise, with at most one person."""
    return _uploaded_in_stripes(ttp, connection, set_id).first_row()


def save_uploaded(ttp: Ttp, connection: sa.Connection, set_id: str, content: AttributeSet, added: int) -> int:
    """`added` is the change in the number of values. Return how many the set now has, answers included."""
    ttp.blobs.put(connection, f"sets/{set_id}", content.pack())
    records: int = row_by_id(connection, set_id)["records"] + added
    connection.execute(attribute_sets.update().where(attribute_sets.c.id == set_id).values(records=records))
    return records


def erase_uploaded(ttp: Ttp, connection: sa.Connection, set_id: str, pseudonyms: Octets) -> int:
    """Return how many of these people had an uploaded value."""
    stored = load_uploaded(ttp, connection, set_id)
    content = stored.erase(pseudonyms)
    erased = stored.records - content.records
    save_uploaded(ttp, connection, set_id, content, -erased)
    return erased


def create_row(connection: sa.Connection, insurer: str | None, name: str, release_epsilon: float | None) -> str:
    values = {"id": (set_id := uuid.uuid4().hex), "insurer": insurer, "name": name, "records": 0, "fits_spent": 0}
    connection.execute(attribute_sets.insert().values(**values, release_epsilon=release_epsilon, uploads=[]))
    return set_id


def pseudonyms_for(ttp: Ttp, caller: Caller, ids: pl.Series) -> Octets:
    with ttp.database.read() as connection:
        linkage_key = load_enrolment(ttp, connection, str(caller.insurer)).linkage_key
    return pseudonymise(ids, linkage_key)


def typed_ids(ids: list[str]) -> pl.Series:
    return canonical_ids(pl.Series(ids, dtype=pl.String).str.strip_chars())


def _without_respondents(
    invited: Invited, content: AttributeSet, rows_before: int, warnings: list[str]
) -> AttributeSet:
    """Leave out the newly uploaded people who have used their link. Even if they declined, their own word stands."""
    is_kept = np.concatenate([np.ones(rows_before, bool), invited.take_over(content.pseudonyms[rows_before:])])
    if not is_kept.all():
        people_have = counted((~is_kept).sum(), "person has", "people have")
        warnings.append(f"{people_have} responded to an invitation. The upload changes nothing for them.")
    return content.model_copy(update={"pseudonyms": content.pseudonyms[is_kept], "reported": content.reported[is_kept]})


def _note_time_of_upload(connection: sa.Connection, set_id: str, rows: int) -> None:
    """A retention period counts from here. Rows that an earlier release stored count from the first such note."""
    uploads = [*(row_by_id(connection, set_id)["uploads"] or []), [rows, time.time()]]
    connection.execute(attribute_sets.update().where(attribute_sets.c.id == set_id).values(uploads=uploads))


class Uploaded(NamedTuple):
    is_new: bool
    # How many people the set now holds.
    records: int
    warnings: list[str]
    names_found: dict[Part, float]


def upload(ttp: Ttp, caller: Caller, name: str, table: Table, spec: AttributeSpec) -> Uploaded:
    if spec.columns[0].names:
        table = without_quotable_header(table, spec)
    pseudonyms = pseudonyms_for(ttp, caller, read_ids(table, spec.id))
    seed = ttp.settings.study_seed
    # Its own stream, or a book simulated from the same seed would be correlated with its noise.
    study = None if seed is None else np.random.default_rng([seed, int.from_bytes(b"noise")])
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        row = find_row(connection, caller.insurer, name)
        stored = load_uploaded(ttp, connection, row["id"]) if row else None
        budget = spec.release_budget
        if budget and row is None:
            privacy.check_cap(ttp, budget)
        content, fresh = add_people(stored, table, spec.columns, pseudonyms, study, release_epsilon=budget)
        warnings = fresh.warnings
        set_id = row["id"] if row else create_row(connection, caller.insurer, name, budget)
        if row and stored and row["link_changes"] is not None:
            content = _without_respondents(Invited(ttp, connection, set_id), content, len(stored.reported), warnings)
        added = content.records - (stored.records if stored else 0)
        records = save_uploaded(ttp, connection, set_id, content, added)
        _note_time_of_upload(connection, set_id, len(content.reported))
        if budget and fresh.spent:
            warnings += privacy.charge_for_edges(ttp, connection, caller, set_id, name, fresh.spent, budget)
        if row and budget:
            named = [level for column in spec.columns for level in column.levels or column.confusion or ()]
            warnings += privacy.make_private(ttp, connection, caller, row, content, budget, named)
        details = {"people": added, **({"release_epsilon": budget} if budget and row is None else {})}
        audit_log.record(ttp, connection, caller, "people added", insurer=caller.insurer, set=name, **details)
    epsilon = (row and row["release_epsilon"]) or budget
    warnings += privacy.warnings_for(content, is_private=bool(epsilon), is_new=row is None)
    warnings += privacy.weak_promise(content, epsilon) if epsilon else []
    return Uploaded(row is None, records, [*table.layout.warnings, *warnings], fresh.names_found)


def make_private(ttp: Ttp, caller: Caller, name: str, epsilon: float, levels: list[str]) -> tuple[int, list[str]]:
    """How many people the set holds, and warnings."""
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        row = get_row(connection, caller.insurer, name)
        content = load(ttp, connection, row["id"])
        warnings = privacy.make_private(ttp, connection, caller, row, content, epsilon, levels)
    return content.records, warnings + privacy.weak_promise(content, row["release_epsilon"] or epsilon)


def erase(ttp: Ttp, caller: Caller, name: str, ids: list[str]) -> tuple[int, int]:
    """How many people were erased, and how many remain."""
    pseudonyms = pseudonyms_for(ttp, caller, typed_ids(ids))
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        row = get_row(connection, caller.insurer, name)
        erased = erase_uploaded(ttp, connection, row["id"], pseudonyms)
        if row["link_changes"] is not None:
            invited = Invited(ttp, connection, row["id"])
            found = invited.rows_of(invited.people_of(pseudonyms))
            answered = [person for person, own in found.items() if own.status == Status.ANSWERED]
            invited.erase_answers(answered, Status.ERASED)
            erased += len(answered)
        audit_log.record(ttp, connection, caller, "people erased", insurer=caller.insurer, set=name, people=erased)
    ttp.database.scrub()
    return erased, row["records"] - erased


def delete(ttp: Ttp, caller: Caller, name: str) -> None:
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        set_id = get_row(connection, caller.insurer, name)["id"]
        ttp.blobs.delete(connection, f"sets/{set_id}")
        for key in connection.scalars(sa.select(fits.c.key).where(fits.c.attribute_set == set_id)).all():
            ttp.blobs.delete(connection, f"fits/{key}/delivery")
        for table in (schema.releases, schema.links, schema.invited):
            connection.execute(table.delete().where(table.c.attribute_set == set_id))
        connection.execute(attribute_sets.delete().where(attribute_sets.c.id == set_id))
        audit_log.record(ttp, connection, caller, "set deleted", insurer=caller.insurer, set=name)
    ttp.database.scrub()
