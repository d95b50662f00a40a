"""Models in the database. A ready model never changes; other pricing makes another model."""

import time
from collections.abc import Callable
from typing import Any, Literal

import sqlalchemy as sa
from pydantic import BaseModel

from insurer_service.party import Insurer
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Evidence, Plan
from insurer_service.schema import models
from shared.errors import ConflictError, NotFoundError, quoted
from shared.storage import jobs
from shared.storage.idempotency import reserve

# The kinds of job beside a model's fit: to have the TTP drop its rows, and to delete its stored request.
WITHDRAWAL, TIDYING = "withdrawal", "tidying"
# Whoever deletes a model, or makes something depend on one, holds this lock.
MODELS_LOCK = "models"


class Model(BaseModel):
    id: str
    status: Literal["queued", "running", "ready", "failed"]
    progress: str | None = None
    error: str | None = None
    # For a failed model: true if the request was at fault, false if a service was.
    refused: bool | None = None
    summary: dict[str, Any] | None = None


def _row(connection: sa.Connection, model: str) -> sa.RowMapping:
    if (row := connection.execute(models.select().where(models.c.id == model)).mappings().first()) is None:
        raise NotFoundError(f"There is no model {quoted(model)}.")
    return row


def describe(connection: sa.Connection, model: str) -> Model:
    return Model.model_validate(dict(_row(connection, model)))


def plan_of(connection: sa.Connection, model: str) -> Plan:
    return Plan.model_validate(_row(connection, model)["plan"])


def require_ready(connection: sa.Connection, model: str) -> Model:
    found = describe(connection, model)
    if found.status != "ready":
        raise ConflictError(f"The model {quoted(model)} is {found.status}, not ready. {found.error or ''}".strip())
    return found


def update(connection: sa.Connection, model: str, **values: object) -> None:
    connection.execute(models.update().where(models.c.id == model).values(values))


def find(connection: sa.Connection, model: str) -> Model | None:
    row = connection.execute(models.select().where(models.c.id == model)).mappings().first()
    return None if row is None else Model.model_validate(dict(row))


def insert(connection: sa.Connection, model: str, plan: Plan) -> Model:
    values = {"plan": plan.model_dump(mode="json"), "status": "queued", "created_at": time.time()}
    connection.execute(models.insert().values(id=model, **values))
    jobs.enqueue(connection, model)
    return describe(connection, model)


def _as_first_released(plan: Plan) -> bytes:
    """The first release wrote its default estimator into every plan."""
    fit = plan.spec.fit
    named = fit if fit.names_estimator else fit.model_copy(update={"estimator": "posterior-mean"})
    return plan.model_copy(update={"spec": plan.spec.model_copy(update={"fit": named})}).model_dump_json().encode()


def create(insurer: Insurer, plan: Plan, key: str | None) -> Model:
    with insurer.database.write(MODELS_LOCK) as connection:
        model, is_new = reserve(connection, "models", key, plan.model_dump_json().encode(), _as_first_released(plan))
        for source in plan.sources:
            # It may have been deleted since the plan was made.
            describe(connection, source)
        return insert(connection, model, plan) if is_new else describe(connection, model)


def fail(insurer: Insurer, connection: sa.Connection, model: str, error: str, *, refused: bool) -> None:
    if insurer.blobs.find(connection, f"models/{model}/draft/manifest"):
        jobs.enqueue(connection, model, WITHDRAWAL)
    insurer.blobs.delete(connection, f"models/{model}/draft")
    # PostgreSQL's text cannot hold NUL, which a Parquet cell quoted in the message can.
    update(connection, model, status="failed", error=error.replace("\0", ""), refused=refused, progress=None)


def cancel(insurer: Insurer, model: str) -> Model:
    with insurer.database.write() as connection:
        jobs.cancel(connection, model)
        if describe(connection, model).status in ("queued", "running"):
            fail(insurer, connection, model, "Cancelled.", refused=True)
        return describe(connection, model)


def load_rating(insurer: Insurer, model: str) -> Rating:
    with insurer.database.read() as connection:
        require_ready(connection, model)
        return Rating.unpack(insurer.blobs.get(connection, f"models/{model}/rating"))


def kept_with(insurer: Insurer, model: str, name: str, work_out: Callable[[], bytes]) -> bytes:
    """Return something about a model that is worked out when it is first needed, and then stored."""
    blob = f"models/{model}/{name}"
    with insurer.database.read() as connection:
        if (stored := insurer.blobs.find(connection, blob)) is not None:
            return stored
    content = work_out()
    with insurer.database.write(MODELS_LOCK) as connection:
        describe(connection, model)
        insurer.blobs.put(connection, blob, content)
    return content


def find_evidence(insurer: Insurer, connection: sa.Connection, model: str) -> Evidence | None:
    stored = insurer.blobs.find(connection, f"models/{model}/evidence")
    return None if stored is None else Evidence.unpack(stored)


def load_evidence(insurer: Insurer, connection: sa.Connection, model: str) -> Evidence:
    if (evidence := find_evidence(insurer, connection, model)) is None:
        raise ConflictError(f"The model {quoted(model)} has no finished fit of its own.")
    return evidence
