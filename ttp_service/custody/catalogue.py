"""What is known of an attribute set without opening it. Every look-up is within one insurer."""

import sqlalchemy as sa

from shared.errors import ForbiddenError, NotFoundError, quoted
from ttp_service import audit_log
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets

DELETED = "The custodian has deleted the attribute set."


def lock_name(insurer: str | None, name: str) -> str:
    return f"sets/{insurer}/{name}"


def find_row(connection: sa.Connection, insurer: str | None, name: str) -> sa.RowMapping | None:
    query = attribute_sets.select().where(attribute_sets.c.insurer == insurer, attribute_sets.c.name == name)
    return connection.execute(query).mappings().first()


def get_row(connection: sa.Connection, insurer: str | None, name: str) -> sa.RowMapping:
    if (row := find_row(connection, insurer, name)) is None:
        raise NotFoundError(f"The TTP has no attribute set {quoted(name)} for this insurer.")
    return row


def row_by_id(connection: sa.Connection, set_id: str) -> sa.RowMapping:
    if (
        row := connection.execute(attribute_sets.select().where(attribute_sets.c.id == set_id)).mappings().first()
    ) is None:
        raise NotFoundError(DELETED)
    return row


def check_allowed(ttp: Ttp, row: sa.RowMapping) -> None:
    if ttp.settings.private_only and row["release_epsilon"] is None:
        raise ForbiddenError(
            f"This TTP fits on private sets only, and {quoted(row['name'])} is exact. Its custodian can make it "
            "private by giving it a release_epsilon."
        )


def budget_of(ttp: Ttp, row: sa.RowMapping) -> int:
    return ttp.settings.fit_budget if row["fit_budget"] is None else int(row["fit_budget"])


def set_budget(ttp: Ttp, actor: audit_log.Actor, insurer: str, name: str, fits: int) -> sa.RowMapping:
    with ttp.database.write(lock_name(insurer, name)) as connection:
        set_id = get_row(connection, insurer, name)["id"]
        connection.execute(attribute_sets.update().where(attribute_sets.c.id == set_id).values(fit_budget=fits))
        audit_log.record(ttp, connection, actor, "budget set", insurer=insurer, set=name, fits=fits)
        return get_row(connection, insurer, name)
