"""SQLite or PostgreSQL, behind the same two kinds of transaction."""

import hashlib
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from shared.errors import InputError, UnavailableError

_SCRUB_TRIES = 25
# A server that vanishes without closing its connections is noticed within about a minute.
_POSTGRES_DEADLINES = {"connect_timeout": 10, "keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
# A frozen replica may hold a lock for ever.
_LOCK_TIMEOUT = "15min"
_PRAGMAS = ["journal_mode=WAL", "foreign_keys=ON", "secure_delete=ON", "journal_size_limit=0"]


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    # The driver's own BEGIN cannot be IMMEDIATE, and leaves out schema changes.
    connection.isolation_level = None
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")


def skip_syncing() -> None:
    """For a process whose databases are all thrown away when it ends, and so need not outlast a power cut."""
    _PRAGMAS.insert(0, "synchronous=OFF")


class Database:
    def __init__(self, url: str, password: str | None = None) -> None:
        try:
            address = sa.make_url(url)
        except sa.exc.ArgumentError:
            raise InputError("The database URL is malformed.") from None
        self.is_sqlite = address.get_backend_name() == "sqlite"
        options: dict[str, Any] = {"hide_parameters": True, "max_overflow": 45}
        if self.is_sqlite:
            self.engine = sa.create_engine(address, connect_args={"timeout": 120}, **options)
            sa.event.listen(self.engine, "connect", _configure_sqlite)
        elif address.get_backend_name() in ("postgres", "postgresql"):
            address = address.set(drivername="postgresql+psycopg", password=password)
            timeout = {name: value for name, value in _POSTGRES_DEADLINES.items() if name not in address.query}
            try:
                self.engine = sa.create_engine(address, pool_pre_ping=True, connect_args=timeout, **options)
            except ImportError:
                raise InputError("PostgreSQL needs the `postgres` extra of fairpremium.") from None
        else:
            raise InputError("The database URL must start with sqlite:// or postgresql://.")

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """One consistent snapshot."""
        with self.engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Writers that name the same lock run one after another, across processes and replicas."""
        with self.engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif lock:
                take_lock(connection, lock)
            yield connection

    def is_in_use(self) -> bool:
        with self.read() as connection:
            names = set(sa.inspect(connection).get_table_names()) & {"audit", "blobs", "tokens"}
            return any(connection.execute(sa.select(1).select_from(sa.table(name)).limit(1)).first() for name in names)

    def scrub(self) -> None:
        """SQLite's write-ahead log keeps old pages, deleted data and all, until it is emptied."""
        if not self.is_sqlite:
            return
        with self.engine.connect() as connection:
            for _ in range(_SCRUB_TRIES):
                # It waits for readers by itself, but not for another checkpoint.
                if not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar():
                    return
                time.sleep(0.2)
        raise UnavailableError(
            "The change is made, but the old data is still in the database's log. Repeat the request."
        )

    def migrate(self, migrations: Path) -> None:
        from alembic import command
        from alembic.config import Config
        from alembic.script.revision import ResolutionError
        from alembic.util import CommandError

        config = Config()
        config.set_main_option("script_location", str(migrations).replace("%", "%%"))
        with self.write("migrations") as connection:
            config.attributes["connection"] = connection
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                if not isinstance(error.__cause__, ResolutionError):
                    raise
                raise InputError("The database belongs to the other party or to a newer version.") from None


def take_lock(connection: sa.Connection, name: str) -> None:
    """Held until the transaction ends. A SQLite writer already holds the whole database."""
    if connection.dialect.name == "postgresql":
        number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)
        deadline = sa.func.set_config("lock_timeout", _LOCK_TIMEOUT, True)
        connection.execute(sa.select(deadline, sa.func.pg_advisory_xact_lock(sa.cast(number, sa.BigInteger))))


def run_migrations() -> None:
    """The body of each service's Alembic env.py."""
    from alembic import context

    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
