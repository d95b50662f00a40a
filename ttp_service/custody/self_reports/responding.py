"""What a link can do. Nothing here returns a stored value, or tells an answer from a refusal to give one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from shared.errors import ConflictError, InputError, NotFoundError, ProblemError
from shared.storage.tokens import digest
from shared.tables.text import find_level, key_for
from ttp_service import audit_log
from ttp_service.custody import store
from ttp_service.custody.catalogue import lock_name
from ttp_service.custody.invited import Invited, Status
from ttp_service.custody.self_reports.notice import Notice, blob_name
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets, invited, links

UNKNOWN_LINK = "This link is not valid. Check that it was copied whole."
# In the audit log, where others have their token's id.
_ACTOR = "a person"


class ExpiredError(ProblemError):
    status = 410

    def __init__(self) -> None:
        super().__init__("This link can no longer be used to answer. It can still withdraw an answer.")


class Stage(StrEnum):
    """All that a link's holder is told."""

    OPEN = "open"
    CLOSED = "closed"
    EXPIRED = "expired"


@dataclass(frozen=True)
class Link:
    row: sa.Row[Any]
    notice: Notice

    @property
    def stage(self) -> Stage:
        if self.row.status != Status.WAITING:
            return Stage.CLOSED
        return Stage.OPEN if time.time() < self.row.expires_at else Stage.EXPIRED


def _row_of(connection: sa.Connection, token: str) -> sa.Row[Any]:
    same_person = (invited.c.attribute_set == links.c.attribute_set) & (invited.c.person == links.c.person)
    query = (
        sa.select(links, invited.c.status, invited.c.ticket, attribute_sets.c.insurer, attribute_sets.c.name)
        .join_from(links, invited, same_person)
        .join(attribute_sets, attribute_sets.c.id == links.c.attribute_set)
        .where(links.c.sha256 == digest(token))
    )
    if (row := connection.execute(query).first()) is None:
        raise NotFoundError(UNKNOWN_LINK)
    return row


def _find(ttp: Ttp, connection: sa.Connection, token: str) -> Link:
    row = _row_of(connection, token)
    return Link(row, Notice.model_validate_json(ttp.blobs.get(connection, blob_name(row.attribute_set, row.notice))))


def look_at(ttp: Ttp, token: str) -> Link:
    with ttp.database.read() as connection:
        return _find(ttp, connection, token)


@contextmanager
def _changing(ttp: Ttp, token: str) -> Iterator[tuple[sa.Connection, Link, Invited]]:
    """Read the link again under its set's lock, so that two requests for one person run one after the other."""
    with ttp.database.read() as connection:
        row = _row_of(connection, token)
    with ttp.database.write(lock_name(row.insurer, row.name)) as connection:
        yield connection, _find(ttp, connection, token), Invited(ttp, connection, row.attribute_set)


def _log(ttp: Ttp, connection: sa.Connection, link: Link, action: str) -> None:
    audit_log.record(ttp, connection, _ACTOR, action, insurer=link.row.insurer, set=link.row.name)


def reserve(ttp: Ttp, token: str, ticket: str) -> Stage:
    """Give a person's one draw to the first browser that asks. It may ask again, with the same ticket."""
    with _changing(ttp, token) as (_, link, people):
        if link.stage == Stage.EXPIRED:
            raise ExpiredError
        if link.stage == Stage.OPEN:
            if link.row.ticket not in (None, digest(ticket)):
                raise ConflictError("An answer was begun in another browser.")
            people.update([link.row.person], ticket=digest(ticket))
        return link.stage


def _stored_level(report: str, notice: Notice) -> int:
    """A set has its levels in sorted order."""
    level = find_level(report, sorted(notice.levels, key=key_for(notice.levels)))
    if level is None:
        raise InputError("The report is not one of this question's choices.")
    return level


def respond(ttp: Ttp, token: str, report: str | None) -> bool:
    """Store a randomized answer, or with None that the person declines. Return whether it was their first response."""
    with _changing(ttp, token) as (connection, link, people):
        level = None if report is None else _stored_level(report, link.notice)
        if link.stage == Stage.EXPIRED:
            raise ExpiredError
        if link.stage == Stage.CLOSED:
            return False
        person = link.row.person
        if level is None:
            people.update([person], status=Status.DECLINED, responded_at=time.time())
            people.count_change()
        else:
            people.update([person], status=Status.ANSWERED, responded_at=time.time(), consent=link.row.notice)
            people.store_answer(person, level)
        _log(ttp, connection, link, "invitation declined" if level is None else "answer stored")
    return True


def withdraw(ttp: Ttp, token: str) -> None:
    """Erase the person's value, whether they reported it or it was uploaded."""
    with _changing(ttp, token) as (connection, link, people):
        person, status = link.row.person, link.row.status
        if status == Status.ANSWERED:
            people.erase_answers([person], Status.WITHDREW)
        elif status == Status.UPLOADED:
            store.erase_uploaded(ttp, connection, link.row.attribute_set, people.pseudonym_of(person)[None])
            people.update([person], status=Status.WITHDREW)
        elif status == Status.WAITING and link.row.ticket is not None:
            # Their answer may still be on its way.
            people.update([person], status=Status.WITHDREW)
        # Always, so that an interrupted fit cannot show whether there was a value to erase.
        people.count_change()
        if status in (Status.ANSWERED, Status.UPLOADED):
            _log(ttp, connection, link, "answer withdrawn")
    ttp.database.scrub()
