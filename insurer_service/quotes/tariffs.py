"""Named tariffs. The history is the state: its last entry is the model in force, so a switch is one insert."""

import time
from typing import Literal

import sqlalchemy as sa
from pydantic import BaseModel

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.schema import tariff_history
from shared.errors import ConflictError, NotFoundError, quoted
from shared.storage.idempotency import reserve


class Switch(BaseModel):
    version: int
    model: str
    action: Literal["promote", "rollback"]
    fallback: int | None
    token: str
    created_at: float


class Tariff(BaseModel):
    name: str
    model: str
    history: list[Switch]


def _history(connection: sa.Connection, name: str) -> list[Switch]:
    query = tariff_history.select().where(tariff_history.c.name == name).order_by(tariff_history.c.version)
    return [Switch.model_validate(dict(row)) for row in connection.execute(query).mappings()]


def describe(connection: sa.Connection, name: str) -> Tariff:
    if not (history := _history(connection, name)):
        raise NotFoundError(f"There is no tariff {quoted(name)}.")
    return Tariff(name=name, model=history[-1].model, history=history)


def describe_all(connection: sa.Connection) -> list[Tariff]:
    names = connection.scalars(sa.select(tariff_history.c.name).distinct().order_by(tariff_history.c.name)).all()
    return [describe(connection, name) for name in names]


def _append(connection: sa.Connection, name: str, history: list[Switch], **entry: object) -> None:
    connection.execute(
        tariff_history.insert().values(name=name, version=len(history) + 1, created_at=time.time(), **entry)
    )


def promote(insurer: Insurer, name: str, model: str, token: str) -> Tariff:
    with insurer.database.write(f"tariffs/{name}") as connection:
        store.require_ready(connection, model)
        history = _history(connection, name)
        if not history or history[-1].model != model:
            _append(
                connection, name, history, model=model, action="promote", fallback=len(history) or None, token=token
            )
        return describe(connection, name)


def roll_back(insurer: Insurer, name: str, token: str, key: str | None) -> Tariff:
    """Undoes the last promotion that still stands, so repeated rollbacks walk further back."""
    with insurer.database.write(f"tariffs/{name}") as connection:
        history = describe(connection, name).history
        if reserve(connection, "rollbacks", key, name.encode())[1]:
            if history[-1].fallback is None:
                raise ConflictError(f"The tariff {quoted(name)} has no earlier model to roll back to.")
            restored = history[history[-1].fallback - 1]
            _append(
                connection,
                name,
                history,
                model=restored.model,
                action="rollback",
                fallback=restored.fallback,
                token=token,
            )
        return describe(connection, name)
