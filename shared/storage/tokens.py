"""Bearer tokens. They hold 256 random bits, so a plain hash is enough to store them."""

import hashlib
import secrets
import time
from dataclasses import dataclass

import sqlalchemy as sa

from shared.errors import NotFoundError, quoted
from shared.storage.schema import tokens


@dataclass(frozen=True)
class Caller:
    token_id: str
    role: str
    # At the TTP, the insurer that the caller acts for.
    insurer: str | None


def digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def issue(connection: sa.Connection, role: str, insurer: str | None = None) -> tuple[str, str]:
    """The token's id, and the token, which is never seen again."""
    token_id = secrets.token_hex(6)
    token = f"fp_{token_id}_{secrets.token_urlsafe(32)}"
    values = {"id": token_id, "digest": digest(token), "role": role, "insurer": insurer}
    connection.execute(tokens.insert().values(**values, created_at=time.time()))
    return token_id, token


def revoke(connection: sa.Connection, token_id: str) -> None:
    revoked_at = sa.func.coalesce(tokens.c.revoked_at, time.time())
    if not connection.execute(tokens.update().where(tokens.c.id == token_id).values(revoked_at=revoked_at)).rowcount:
        raise NotFoundError(f"No token has the id {quoted(token_id[:12])}.")


def identify(connection: sa.Connection, token: str) -> Caller | None:
    live = tokens.select().where(tokens.c.digest == digest(token), tokens.c.revoked_at.is_(None))
    row = connection.execute(live).first()
    return None if row is None else Caller(row.id, row.role, row.insurer)


def live_digests(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(tokens.c.digest).where(tokens.c.revoked_at.is_(None))))


def describe_all(connection: sa.Connection) -> list[dict[str, object]]:
    shown = [column for column in tokens.c if column.name != "digest"]
    return [dict(row) for row in connection.execute(sa.select(*shown).order_by(tokens.c.created_at)).mappings()]
