"""A fit's life in the database: receiving, queued, running, then ready or failed."""

import time
from contextlib import suppress
from typing import Any, get_args

import sqlalchemy as sa

from shared import limits
from shared.errors import (
    ConflictError,
    ForbiddenError,
    InputError,
    NotFoundError,
    TooLargeError,
    UnavailableError,
    quoted,
)
from shared.heads.heads import Heads
from shared.messages import Enquiry, FitState, Manifest, Terms
from shared.options import Estimator
from shared.records import Record
from shared.storage import jobs
from shared.storage.blobs import under
from shared.storage.schema import blobs
from shared.storage.tokens import Caller
from ttp_service import audit_log
from ttp_service.custody import catalogue
from ttp_service.custody.public_facts import has_level, is_from_names
from ttp_service.party import Ttp
from ttp_service.release import ledger
from ttp_service.schema import attribute_sets, fits

# Training data whose last part never comes is deleted after this long.
_ABANDONED_SECONDS = 24 * 3600
# And so are the rows' prices, if the insurer never confirms them.
_UNFETCHED_SECONDS = 7 * 24 * 3600

_OFFERED: dict[str, Any] = {"audits_groups": True, "fits_territories": True}


class Tariff(Record):
    """All that the TTP keeps of a finished fit."""

    heads: Heads
    shares: list[float]
    numbers: int
    sizes: list[int]
    splits_premium: bool = False


def fit_key(caller: Caller, fit_id: str) -> str:
    return f"{caller.insurer}/{fit_id}"


def get_row(connection: sa.Connection, key: str) -> sa.RowMapping:
    if (row := connection.execute(fits.select().where(fits.c.key == key)).mappings().first()) is None:
        raise NotFoundError("The TTP has no such fit.")
    return row


def set_of(ttp: Ttp, fit: sa.RowMapping) -> sa.RowMapping:
    """As it is now: it may have been made private while the fit waited."""
    with ttp.database.read() as connection:
        row = catalogue.row_by_id(connection, fit["attribute_set"])
    catalogue.check_allowed(ttp, row)
    return row


def secret_seed(ttp: Ttp, fit: sa.RowMapping) -> int:
    """For an exact fit's draws of its errors."""
    seed = ttp.settings.study_seed
    return int.from_bytes(ttp.secret(f"draws/{fit['key']}")) if seed is None else seed


def state(ttp: Ttp, key: str) -> FitState:
    with ttp.database.read() as connection:
        row = get_row(connection, key)
    return FitState(status=row["status"], **row["outcome"])


def set_status(connection: sa.Connection, key: str, status: str) -> None:
    connection.execute(fits.update().where(fits.c.key == key).values(status=status))


def conclude(ttp: Ttp, connection: sa.Connection, key: str, outcome: FitState) -> None:
    """Ends the fit, and with it the TTP's hold on (X̃, Y)."""
    ttp.blobs.delete(connection, f"fits/{key}/request")
    values = {"status": outcome.status, "outcome": outcome.model_dump(exclude={"status"})}
    connection.execute(fits.update().where(fits.c.key == key).values(values))
    audit_log.record(ttp, connection, "worker", f"fit {outcome.status}", fit=key, error=outcome.error)


def open_fit(ttp: Ttp, caller: Caller, key: str, manifest: Manifest) -> None:
    """Spends one of an exact set's fits, once: a repeat of the same manifest changes nothing.

    A private set's fits are not counted. They spend its release budget, when they first measure.
    """
    if (manifest.parts - 1) * manifest.part_bytes >= ttp.settings.max_fit_bytes:
        raise TooLargeError(f"The training data is larger than {ttp.settings.max_fit_bytes:,} bytes, the TTP's limit.")
    with ttp.database.write(f"fits/{caller.insurer}") as connection:
        if earlier := connection.execute(fits.select().where(fits.c.key == key)).first():
            if (earlier.sha256, earlier.parts) != (manifest.sha256, manifest.parts):
                raise ConflictError("This fit id was already used for other data.")
            return
        row = catalogue.get_row(connection, caller.insurer, manifest.attribute_set)
        catalogue.check_allowed(ttp, row)
        budget = catalogue.budget_of(ttp, row)
        spend = attribute_sets.update().where(attribute_sets.c.id == row["id"], attribute_sets.c.fits_spent < budget)
        spend = spend.values(fits_spent=attribute_sets.c.fits_spent + 1)
        allowed = row["release_epsilon"] is not None or connection.execute(spend).rowcount
        if allowed:
            values = {"key": key, "attribute_set": row["id"], "sha256": manifest.sha256, "parts": manifest.parts}
            connection.execute(fits.insert().values(**values, status="receiving", outcome={}, created_at=time.time()))
        action = "fit opened" if allowed else "fit over budget"
        audit_log.record(ttp, connection, caller, action, fit=key, set=manifest.attribute_set, sha256=manifest.sha256)
    if not allowed:
        raise ForbiddenError(
            f"The budget of {budget} fits for the attribute set {quoted(manifest.attribute_set)} is spent. "
            "Only the TTP's operator can raise it."
        )


def terms(ttp: Ttp, caller: Caller, name: str, enquiry: Enquiry) -> Terms:
    estimators = list(get_args(Estimator))
    with ttp.database.read() as connection:
        try:
            row = catalogue.get_row(connection, caller.insurer, name)
            catalogue.check_allowed(ttp, row)
        except (NotFoundError, ForbiddenError) as error:
            return Terms(estimators=estimators, refusal=str(error))
        is_level = None if enquiry.level is None else has_level(ttp, connection, row, enquiry.level)
        from_names = is_from_names(ttp, connection, row)
        offered: dict[str, Any] = {**_OFFERED, "has_level": is_level, "from_names": from_names}
        if row["release_epsilon"] is None:
            fits_left = max(catalogue.budget_of(ttp, row) - row["fits_spent"], 0)
            return Terms(estimators=["residual"] if from_names else estimators, fits_left=fits_left, **offered)
        release = ledger.statement(connection, row, enquiry.release_epsilon)
        return Terms(estimators=["residual"], release=release, **offered)


def add_part(ttp: Ttp, key: str, number: int, content: bytes) -> None:
    """The last part to arrive queues the job."""
    with ttp.database.write(f"fits/{key}") as connection:
        row = get_row(connection, key)
        if number >= row["parts"] or len(content) > limits.PART_BYTES:
            raise InputError("The part is not in the fit's manifest, or is too large.")
        if row["status"] != "receiving":
            return
        ttp.blobs.put(connection, f"fits/{key}/request/{number}", content)
        sizes = sa.select(sa.func.count(), sa.func.sum(sa.func.length(blobs.c.ciphertext)))
        stored, size = connection.execute(sizes.where(under(f"fits/{key}/request"))).one()
        if size > ttp.settings.max_fit_bytes + limits.PART_BYTES:
            raise TooLargeError(
                f"The training data is larger than {ttp.settings.max_fit_bytes:,} bytes, the TTP's limit."
            )
        if stored == row["parts"]:
            set_status(connection, key, "queued")
            jobs.enqueue(connection, key)


def withdraw(ttp: Ttp, key: str) -> None:
    """The insurer no longer wants the fit, so the TTP keeps none of its rows."""
    with ttp.database.write(f"fits/{key}") as connection:
        jobs.cancel(connection, key)
        ttp.blobs.delete(connection, f"fits/{key}/delivery")
        status = connection.scalar(sa.select(fits.c.status).where(fits.c.key == key))
        if status in ("receiving", "queued", "running"):
            conclude(ttp, connection, key, FitState(status="failed", error="The insurer withdrew the fit."))
    ttp.database.scrub()


def _drop_unfetched(ttp: Ttp) -> None:
    first_part = sa.exists().where(blobs.c.name == "fits/" + fits.c.key + "/delivery/0")
    with ttp.database.write() as connection:
        stale = sa.select(fits.c.key).where(fits.c.created_at < time.time() - _UNFETCHED_SECONDS, first_part)
        for key in connection.scalars(stale).all():
            ttp.blobs.delete(connection, f"fits/{key}/delivery")


def drop_abandoned(ttp: Ttp) -> None:
    _drop_unfetched(ttp)
    stale = fits.select().where(fits.c.status == "receiving", fits.c.created_at < time.time() - _ABANDONED_SECONDS)
    with ttp.database.read() as connection:
        keys = [row.key for row in connection.execute(stale)]
    for key in keys:
        with ttp.database.write(f"fits/{key}") as connection:
            if get_row(connection, key)["status"] == "receiving":
                conclude(
                    ttp, connection, key, FitState(status="failed", error="The training data never arrived in full.")
                )
    with suppress(UnavailableError):
        ttp.database.scrub()
