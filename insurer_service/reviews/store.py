"""Reviews in the database. A review's figures never change, and its audit is read from the fit that it started."""

import uuid

import sqlalchemy as sa

from insurer_service.models import store as models
from insurer_service.models.extract import open_fitted_extract
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.pricing.records import Plan
from insurer_service.reviews.observed import Baseline, Observed
from insurer_service.reviews.records import Review, ReviewAudit
from insurer_service.schema import reviews
from shared.errors import ConflictError, NotFoundError, quoted
from shared.storage.idempotency import reserve

_SCOPE = "reviews"


def baseline_of(insurer: Insurer, model: ReadyModel) -> Baseline:
    def work_out() -> bytes:
        try:
            own = open_fitted_extract(insurer, model)
        except NotFoundError:
            raise ConflictError(
                "A review compares with the portfolio that the model was fitted on, and that was deleted under an "
                "earlier release. Fit the model again."
            ) from None
        return Observed(own).as_baseline().pack()

    return Baseline.unpack(models.kept_with(insurer, model.fitted.id, "baseline", work_out))


def _blob(model: str, review: str) -> str:
    return f"models/{model}/reviews/{review}"


def _with_outcome(connection: sa.Connection, audit: ReviewAudit, fit: str) -> ReviewAudit:
    found = models.describe(connection, fit)
    outcome: dict[str, object] = {"model": fit, "status": found.status, "error": found.error}
    if found.summary and "audit" in found.summary:
        outcome |= {"verdict": found.summary["audit"]["verdict"], "findings": found.summary["audit"]["findings"]}
    elif found.summary:
        outcome |= {"status": "failed", "error": " ".join(["The fit gave no audit.", *found.summary["warnings"]])}
    return audit.model_copy(update=outcome)


def _load(insurer: Insurer, connection: sa.Connection, row: sa.RowMapping) -> Review:
    review = Review.model_validate_json(insurer.blobs.get(connection, _blob(row["model"], row["id"])))
    audit = _with_outcome(connection, review.audit, row["audit_model"]) if review.audit else None
    return review.model_copy(update={"id": row["id"], "audit": audit})


def describe(insurer: Insurer, connection: sa.Connection, model: str, review: str) -> Review:
    row = (
        connection.execute(reviews.select().where(reviews.c.model == model, reviews.c.id == review)).mappings().first()
    )
    if row is None:
        raise NotFoundError(f"The model {quoted(model)} has no review {quoted(review)}.")
    return _load(insurer, connection, row)


def describe_all(insurer: Insurer, model: str) -> list[Review]:
    """Return a model's reviews, with the oldest first."""
    with insurer.database.read() as connection:
        models.describe(connection, model)
        rows = connection.execute(reviews.select().where(reviews.c.model == model).order_by(reviews.c.created_at))
        return [_load(insurer, connection, row) for row in rows.mappings().all()]


def find_repeated(insurer: Insurer, model: str, key: str | None, request: bytes) -> Review | None:
    """Return the review that this Idempotency-Key has made already, whatever is left of the budget by now."""
    if key is None:
        return None
    with insurer.database.write() as connection:
        review, is_new = reserve(connection, _SCOPE, key, request)
        found = None if is_new else describe(insurer, connection, model, review)
        connection.rollback()
    return found


def create(insurer: Insurer, review: Review, audit: Plan | None, key: str | None, request: bytes) -> Review:
    """Store the review and start its audit, both or neither."""
    with insurer.database.write(models.MODELS_LOCK) as connection:
        models.require_ready(connection, review.model)
        review_id, is_new = reserve(connection, _SCOPE, key, request)
        if is_new:
            fit = models.insert(connection, uuid.uuid4().hex, audit).id if audit else None
            values = {"model": review.model, "audit_model": fit, "created_at": review.created_at.timestamp()}
            connection.execute(reviews.insert().values(id=review_id, **values))
            insurer.blobs.put(connection, _blob(review.model, review_id), review.model_dump_json().encode())
        return describe(insurer, connection, review.model, review_id)
