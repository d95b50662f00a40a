"""Routes that review a model on newer data."""

from datetime import UTC, datetime
from typing import Annotated, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, model_validator

from insurer_service.dependencies import DryRun, Service
from insurer_service.models.extract import Source, open_extract
from insurer_service.models.ranges import ranges_of
from insurer_service.models.ready import load_ready
from insurer_service.party import Insurer
from insurer_service.pricing.records import Plan
from insurer_service.reviews import store
from insurer_service.reviews.audits import audit_cost, plan_audit
from insurer_service.reviews.cautions import overlap_warnings
from insurer_service.reviews.observed import Observed
from insurer_service.reviews.records import AuditCost, Review, ReviewAudit
from insurer_service.reviews.reviewing import review_figures
from insurer_service.spec import Day
from shared.errors import InputError
from shared.options import Name, Options, ReleaseEpsilon
from shared.serving.app import Calling, IdempotencyKey, PathName, Worker

router = APIRouter(prefix="/v1/models/{id}", tags=["reviews"])


class ReviewRequest(Options):
    portfolio: Name = Field(description="The newer policies.", examples=["0f8fad5bd9cb469fa16570867728950e"])
    claims: Name | None = Field(None, description="Their file of claims, if the model's spec joins one.")
    as_of: Day | None = Field(None, description="The date of this extract, if the model's spec reads dates.")
    attribute_set: Name | None = Field(None, description="Also audits the model's price, which spends budget.")
    release_epsilon: ReleaseEpsilon | None = Field(None, description="What that audit spends on a private set.")

    @model_validator(mode="after")
    def _epsilon_is_for_an_audit(self) -> Self:
        if self.release_epsilon and not self.attribute_set:
            raise ValueError("release_epsilon needs attribute_set")
        return self


def _work_out(insurer: Insurer, model_id: str, asked: ReviewRequest, person: str | None) -> tuple[Review, Plan | None]:
    """Return the review, and the plan of its audit. Nothing is spent yet."""
    model = load_ready(insurer, model_id)
    if asked.claims and not any(plan.spec.claims for plan in model.fitted.part_plans):
        raise InputError("This model reads its claims from the portfolio itself, so leave out `claims`.")
    extract = open_extract(insurer, model, Source(asked.portfolio, asked.claims, asked.as_of))
    baseline, ranges = store.baseline_of(insurer, model), ranges_of(insurer, model.id, model.rating)
    figures = review_figures(Observed(extract), baseline, ranges)
    figures.warnings = overlap_warnings(insurer, extract) + figures.warnings
    audit, plan = None, None
    if asked.attribute_set:
        plan = plan_audit(insurer, extract, asked.attribute_set, asked.release_epsilon)
        audit = ReviewAudit(cost=audit_cost(insurer, model, asked.attribute_set, asked.release_epsilon))
    about = {"id": None, "model": model.id, "created_at": datetime.now(UTC), "person": person, "audit": audit}
    return Review.model_validate(dict(figures) | about), plan


@router.post("/reviews", status_code=201, responses={200: {"model": Review, "description": "A dry run"}})
def create_review(
    id: PathName,
    body: ReviewRequest,
    insurer: Service,
    worker: Worker,
    caller: Calling,
    response: Response,
    dry_run: DryRun,
    idempotency_key: IdempotencyKey = None,
) -> Review:
    """Holds the model against newer claims. Without `attribute_set` it needs no TTP, and spends nothing."""
    if dry_run:
        response.status_code = 200
        return _work_out(insurer, id, body, caller.person)[0]
    request = f"{id} {body.model_dump_json()}".encode()
    if earlier := store.find_repeated(insurer, id, idempotency_key, request):
        return earlier
    review, plan = _work_out(insurer, id, body, caller.person)
    if review.audit and not review.audit.cost.is_covered:
        raise InputError(f"{review.audit.cost.sentence} Nothing was stored. Review without the attribute set.")
    stored = store.create(insurer, review, plan, idempotency_key, request)
    if plan:
        worker.wake()
    return stored


@router.get("/reviews")
def list_reviews(id: PathName, insurer: Service) -> list[Review]:
    """With the oldest first."""
    return store.describe_all(insurer, id)


@router.get("/reviews/{review}")
def get_review(id: PathName, review: PathName, insurer: Service) -> Review:
    with insurer.database.read() as connection:
        return store.describe(insurer, connection, id, review)


@router.get("/audit-cost")
def get_audit_cost(
    id: PathName,
    attribute_set: Annotated[Name, Query()],
    insurer: Service,
    release_epsilon: Annotated[ReleaseEpsilon | None, Query()] = None,
) -> AuditCost:
    """What a review with this attribute set would spend. Asking spends nothing."""
    return audit_cost(insurer, load_ready(insurer, id), attribute_set, release_epsilon)
