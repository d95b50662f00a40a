"""Idempotency-Key: a repeat gets the first resource, and the same key with another body gets 409."""

import hashlib
import time
import uuid

import sqlalchemy as sa

from shared.errors import ConflictError
from shared.storage.database import take_lock
from shared.storage.schema import idempotency

KEPT_SECONDS = 7 * 24 * 3600


def reserve(
    connection: sa.Connection, scope: str, key: str | None, request: bytes, *spellings: bytes
) -> tuple[str, bool]:
    """The resource's id, and whether it is new. Create a new one in the same transaction.

    `spellings` are the same request as earlier releases wrote it.
    """
    resource = uuid.uuid4().hex
    if key is None:
        return resource, True
    hashed_key = hashlib.sha256(f"{scope}\0{key}".encode()).hexdigest()
    hashed_request = hashlib.sha256(request).hexdigest()
    take_lock(connection, hashed_key)
    connection.execute(idempotency.delete().where(idempotency.c.created_at < time.time() - KEPT_SECONDS))
    earlier = connection.execute(idempotency.select().where(idempotency.c.key == hashed_key)).first()
    if earlier is None:
        connection.execute(
            idempotency.insert().values(
                key=hashed_key, request=hashed_request, resource=resource, created_at=time.time()
            )
        )
        return resource, True
    if earlier.request not in (hashed_request, *(hashlib.sha256(each).hexdigest() for each in spellings)):
        raise ConflictError("This Idempotency-Key was already used with a different request.")
    return earlier.resource, False
