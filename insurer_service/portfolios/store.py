"""Portfolios in the database."""

import time

import sqlalchemy as sa
from pydantic import BaseModel

from insurer_service.party import Insurer
from insurer_service.schema import portfolios
from shared.errors import NotFoundError, quoted
from shared.storage.idempotency import reserve
from shared.tables.table import Table


class Portfolio(BaseModel):
    id: str
    rows: int
    columns: list[str]
    warnings: list[str]
    sha256: str


def describe(connection: sa.Connection, portfolio: str) -> Portfolio:
    row = connection.execute(portfolios.select().where(portfolios.c.id == portfolio)).mappings().first()
    if row is None:
        raise NotFoundError(f"There is no portfolio {quoted(portfolio)}.")
    return Portfolio.model_validate(dict(row))


def exists(connection: sa.Connection, portfolio: str) -> bool:
    return connection.scalar(sa.select(portfolios.c.id).where(portfolios.c.id == portfolio)) is not None


def create(insurer: Insurer, table: Table, key: str | None) -> Portfolio:
    digest, packed = table.layout.sha256, table.pack()
    with insurer.database.write() as connection:
        portfolio, is_new = reserve(connection, "portfolios", key, table.layout.model_dump_json().encode())
        if is_new:
            values = {"rows": table.rows, "columns": table.names, "warnings": table.layout.warnings, "sha256": digest}
            connection.execute(portfolios.insert().values(id=portfolio, created_at=time.time(), **values))
            insurer.blobs.put(connection, f"portfolios/{portfolio}", packed)
        return describe(connection, portfolio)


def load(insurer: Insurer, portfolio: str) -> Table:
    with insurer.database.read() as connection:
        describe(connection, portfolio)
        packed = insurer.blobs.get(connection, f"portfolios/{portfolio}")
    return Table.unpack(packed)


def delete(insurer: Insurer, portfolio: str) -> None:
    with insurer.database.write() as connection:
        describe(connection, portfolio)
        # The row first: whoever stores its pseudonyms holds a lock on it.
        connection.execute(portfolios.delete().where(portfolios.c.id == portfolio))
        insurer.blobs.delete(connection, f"portfolios/{portfolio}")
