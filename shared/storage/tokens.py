"""Bearer tokens. They hold 256 random bits, so a plain hash is enough to store them."""

import hashlib
import secrets
import time
from dataclasses import dataclass

import sqlalchemy as sa

from shared.errors import ConflictError, InputError, NotFoundError, quoted
from shared.storage.schema import tokens

_LONGEST_PERSON = 320


@dataclass(frozen=True)
class Caller:
    token_id: str
    role: str
    # At the TTP, the insurer that the caller acts for.
    insurer: str | None
    # Who holds the token, if it says so.
    person: str | None = None


def is_person(name: object) -> bool:
    """Whether this can stand for a person in a history or a log."""
    return isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= _LONGEST_PERSON


def _checked(person: str) -> str:
    if not is_person(person):
        raise InputError(f"A person's name is one line of 1 to {_LONGEST_PERSON} characters, such as an email address.")
    return person.strip()


def digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def issue(
    connection: sa.Connection, role: str, insurer: str | None = None, person: str | None = None
) -> tuple[str, str]:
    """The token's id, and the token, which is never seen again."""
    token_id = secrets.token_hex(6)
    token = f"fp_{token_id}_{secrets.token_urlsafe(32)}"
    values = {"id": token_id, "digest": digest(token), "role": role, "insurer": insurer}
    values["person"] = None if person is None else _checked(person)
    connection.execute(tokens.insert().values(**values, created_at=time.time()))
    return token_id, token


def _no_such(token_id: str) -> NotFoundError:
    return NotFoundError(f"No token has the id {quoted(token_id[:12])}.")


def revoke(connection: sa.Connection, token_id: str) -> None:
    revoked_at = sa.func.coalesce(tokens.c.revoked_at, time.time())
    if not connection.execute(tokens.update().where(tokens.c.id == token_id).values(revoked_at=revoked_at)).rowcount:
        raise _no_such(token_id)


def name_holder(connection: sa.Connection, token_id: str, person: str) -> None:
    """A token is named once, so that what it has done cannot be passed to someone else."""
    row = connection.execute(tokens.select().where(tokens.c.id == token_id).with_for_update()).first()
    if row is None:
        raise _no_such(token_id)
    if row.person not in (None, _checked(person)):
        raise ConflictError(f"This token belongs to {quoted(row.person)}. Issue a new one for {quoted(person)}.")
    connection.execute(tokens.update().where(tokens.c.id == token_id).values(person=_checked(person)))


def holder_of(connection: sa.Connection, token_id: str) -> str | None:
    person: str | None = connection.scalar(sa.select(tokens.c.person).where(tokens.c.id == token_id))
    return person


def identify(connection: sa.Connection, token: str) -> Caller | None:
    live = tokens.select().where(tokens.c.digest == digest(token), tokens.c.revoked_at.is_(None))
    row = connection.execute(live).first()
    return None if row is None else Caller(row.id, row.role, row.insurer, row.person)


def live_digests(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(tokens.c.digest).where(tokens.c.revoked_at.is_(None))))


def describe_all(connection: sa.Connection) -> list[dict[str, object]]:
    shown = [column for column in tokens.c if column.name != "digest"]
    return [dict(row) for row in connection.execute(sa.select(*shown).order_by(tokens.c.created_at)).mappings()]
