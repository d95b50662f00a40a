"""A set's retention period, after which each value is erased by itself."""

import time

import sqlalchemy as sa

from shared.errors import ConflictError
from ttp_service import audit_log
from ttp_service.custody import store
from ttp_service.custody.catalogue import find_row, get_row, lock_name
from ttp_service.custody.invited import Invited, Status
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets

DAY = 24 * 3600


def set_period(ttp: Ttp, connection: sa.Connection, actor: audit_log.Actor, row: sa.RowMapping, days: float) -> None:
    if (before := row["retention_days"]) is not None and days > before:
        raise ConflictError(
            f"The set keeps values for {before:g} days. People may rely on that, so it can only shrink."
        )
    if days == before:
        return
    uploads = row["uploads"]
    if uploads is None:
        # An earlier release did not note when it stored its values.
        uploads = [[len(store.load_uploaded(ttp, connection, row["id"]).reported), time.time()]]
    this_set = attribute_sets.update().where(attribute_sets.c.id == row["id"])
    connection.execute(this_set.values(retention_days=days, uploads=uploads))
    audit_log.record(ttp, connection, actor, "retention set", insurer=row["insurer"], set=row["name"], days=days)


def retain(ttp: Ttp, actor: audit_log.Actor, insurer: str | None, name: str, days: float) -> sa.RowMapping:
    with ttp.database.write(lock_name(insurer, name)) as connection:
        set_period(ttp, connection, actor, get_row(connection, insurer, name), days)
    erase_overdue(ttp, insurer, name)
    ttp.database.scrub()
    with ttp.database.read() as connection:
        return get_row(connection, insurer, name)


def _erase_uploads_before(ttp: Ttp, connection: sa.Connection, row: sa.RowMapping, limit: float) -> int:
    """An upload adds its people at the end, so the old ones are the first rows."""
    old_rows = max((rows for rows, stored_at in row["uploads"] if stored_at <= limit), default=None)
    if old_rows is None:
        return 0
    younger = [[rows, stored_at] for rows, stored_at in row["uploads"] if stored_at > limit]
    connection.execute(attribute_sets.update().where(attribute_sets.c.id == row["id"]).values(uploads=younger))
    pseudonyms = store.load_uploaded(ttp, connection, row["id"]).pseudonyms[:old_rows]
    return store.erase_uploaded(ttp, connection, row["id"], pseudonyms)


def erase_overdue(ttp: Ttp, insurer: str | None, name: str) -> None:
    with ttp.database.write(lock_name(insurer, name)) as connection:
        row = find_row(connection, insurer, name)
        if row is None or row["retention_days"] is None:
            return
        limit = time.time() - row["retention_days"] * DAY
        erased = _erase_uploads_before(ttp, connection, row, limit)
        invited = Invited(ttp, connection, row["id"])
        if overdue := invited.answered_before(limit):
            invited.erase_answers(overdue, Status.ERASED)
        if people := erased + len(overdue):
            audit_log.record(ttp, connection, "retention", "people erased", insurer=insurer, set=name, people=people)


def sweep(ttp: Ttp) -> None:
    """Erase what is overdue in every set."""
    with ttp.database.read() as connection:
        rows = connection.execute(attribute_sets.select().where(attribute_sets.c.retention_days.is_not(None))).all()
    for row in rows:
        erase_overdue(ttp, row.insurer, row.name)
    if rows:
        ttp.database.scrub()
