"""Leased job rows. A job whose worker dies becomes due again when its lease runs out."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa

from shared.storage.database import Database
from shared.storage.schema import jobs

# The usual kind of job. A service may have other kinds beside it, with the same id.
FIT = "fit"


class LeaseLostError(Exception):
    """The job was cancelled or taken over, so this worker must not write."""


def enqueue(connection: sa.Connection, job_id: str, kind: str = FIT) -> None:
    connection.execute(jobs.insert().values(id=job_id, kind=kind, run_after=time.time(), crashes=0, waits=0))


def cancel(connection: sa.Connection, job_id: str) -> None:
    connection.execute(jobs.delete().where(jobs.c.id == job_id, jobs.c.kind == FIT))


@dataclass(frozen=True)
class Job:
    database: Database
    id: str
    lease: str
    # Leases that ran out since the job last made progress.
    crashes: int
    waits: int
    kind: str = FIT

    @contextmanager
    def _fenced(self, change: sa.Update | sa.Delete, lock: str | None = None) -> Iterator[sa.Connection]:
        with self.database.write(lock) as connection:
            if not connection.execute(change.where(jobs.c.id == self.id, jobs.c.lease == self.lease)).rowcount:
                raise LeaseLostError
            yield connection

    def _change(self, **values: object) -> None:
        with self._fenced(jobs.update().values(values)):
            pass

    def renew(self, seconds: float) -> None:
        self._change(run_after=time.time() + seconds)

    def release(self) -> None:
        """Hands the job back at once, without counting a crash."""
        self._change(run_after=time.time(), lease=None)

    @contextmanager
    def working(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Commits only if the job is still wanted, and still this worker's."""
        with self._fenced(jobs.update().values(lease=self.lease), lock) as connection:
            yield connection

    @contextmanager
    def postponed(self, seconds: float, *, waits: int = 0) -> Iterator[sa.Connection]:
        """Commits a step together with the promise to run the next."""
        change = jobs.update().values(run_after=time.time() + seconds, lease=None, crashes=0, waits=waits)
        with self._fenced(change) as connection:
            yield connection

    @contextmanager
    def finished(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Commits the outcome together with the job's removal, so that it happens once."""
        with self._fenced(jobs.delete(), lock) as connection:
            yield connection

    def finish(self) -> None:
        """Removes a job that has no outcome to store."""
        with self.finished():
            pass


def next_due(database: Database) -> float | None:
    with database.read() as connection:
        due: float | None = connection.scalar(sa.select(sa.func.min(jobs.c.run_after)))
    return due


def claim(database: Database, lease_seconds: float) -> Job | None:
    with database.write() as connection:
        due = jobs.select().where(jobs.c.run_after <= time.time()).order_by(jobs.c.run_after)
        row = connection.execute(due.limit(1).with_for_update(skip_locked=True)).first()
        if row is None:
            return None
        # A lease that is still set has run out, so its worker crashed.
        crashes = row.crashes + (row.lease is not None)
        job = Job(database, row.id, secrets.token_hex(16), crashes, row.waits, row.kind)
        values = {"lease": job.lease, "crashes": job.crashes, "run_after": time.time() + lease_seconds}
        connection.execute(jobs.update().where(jobs.c.id == job.id, jobs.c.kind == job.kind).values(values))
    return job
