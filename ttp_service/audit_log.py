"""An append-only log. Each link is an HMAC of the one before, so the database alone cannot rewrite it."""

import hmac
import json
from datetime import UTC, datetime

import sqlalchemy as sa

from shared.errors import InputError
from shared.storage.database import take_lock
from shared.storage.tokens import Caller
from ttp_service.party import Ttp
from ttp_service.schema import audit

# A caller of the API, or a part of the service itself, such as "worker".
Actor = Caller | str


def _link(key: bytes, previous: str, number: int, entry: str) -> str:
    return hmac.digest(key, f"{previous}\0{number}\0{entry}".encode(), "sha256").hex()


def _named(actor: Actor) -> dict[str, str]:
    if isinstance(actor, str):
        return {"actor": actor}
    return {"actor": actor.token_id} | ({"person": actor.person} if actor.person else {})


def record(ttp: Ttp, connection: sa.Connection, actor: Actor, action: str, **details: object) -> None:
    """Call it last in the transaction that it describes: its lock is shared by all writers."""
    take_lock(connection, "audit")
    last = connection.execute(audit.select().order_by(audit.c.number.desc()).limit(1)).first()
    number, previous = (last.number + 1, last.link) if last else (1, "")
    now = datetime.now(UTC).isoformat(timespec="seconds")
    entry = json.dumps({"time": now, **_named(actor), "action": action, **details})
    link = _link(ttp.secret("audit"), previous, number, entry)
    connection.execute(audit.insert().values(number=number, entry=entry, link=link))


def entries(connection: sa.Connection, after: int = 0, most: int | None = None) -> list[dict[str, object]]:
    rows = connection.execute(audit.select().where(audit.c.number > after).order_by(audit.c.number).limit(most))
    return [{"number": row.number, **json.loads(row.entry), "link": row.link} for row in rows]


def verify(ttp: Ttp, known_link: str | None = None) -> tuple[int, str]:
    """The number of entries and the last link. Only a link noted earlier can show that the end was cut off."""
    key, count, previous, found = ttp.secret("audit"), 0, "", known_link is None
    with ttp.database.read() as connection:
        for count, row in enumerate(connection.execute(audit.select().order_by(audit.c.number)), 1):
            if row.number != count or not hmac.compare_digest(row.link, _link(key, previous, count, row.entry)):
                raise InputError(f"The audit log is broken at entry {count}.")
            previous, found = row.link, found or row.link == known_link
    if not found:
        raise InputError("The audit log no longer holds the given link: entries were removed from its end.")
    return count, previous
