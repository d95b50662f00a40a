"""Routes that make models, and that read their prices."""

from contextlib import suppress
from typing import Annotated

import polars as pl
from fastapi import APIRouter, Body, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from insurer_service.dependencies import Service, uploaded_table
from insurer_service.models import store
from insurer_service.models.alternative import plan_alternative
from insurer_service.models.derivation import plan_premium
from insurer_service.models.frequency_severity import part_ids
from insurer_service.models.loading import load_table, price_book
from insurer_service.models.store import Model
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.pricing import intervals
from insurer_service.pricing.price_list import price_list
from insurer_service.pricing.records import Plan
from insurer_service.schema import models
from insurer_service.spec import ModelSpec
from shared.errors import InputError, NotFoundError, quoted, suggestion
from shared.options import Name, Options, Pricing
from shared.serving.app import IdempotencyKey, PathName, Worker
from shared.serving.bodies import upload_schema
from shared.serving.waiting import until
from shared.tables.table import Table
from shared.tables.text import fold
from shared.tables.writer import to_csv

router = APIRouter(prefix="/v1", tags=["models"])
_SPEC = {"id": "id", "response": "claims", "family": "poisson", "features": ["age", "smoker"]}
_STREAMED_ROWS = 50_000
_ID, _OTHER_ID = "0f8fad5bd9cb469fa16570867728950e", "7c9e6679742540de944be07fc1f90ae7"


class ModelRequest(Options):
    portfolio: Name = Field(examples=[_ID])
    attribute_set: Name = Field(examples=["members"])
    spec: ModelSpec = Field(examples=[_SPEC])
    claims: Name | None = Field(None, description="For spec.claims: a file of claims, uploaded like a portfolio.")
    areas: Name | None = Field(None, description="For spec.territory: a file of areas, uploaded like a portfolio.")


class PremiumRequest(Options):
    perils: list[Annotated[list[Name], Field(min_length=1, max_length=2)]] = Field(
        min_length=1,
        max_length=20,
        description="For each peril: a frequency model and a severity model, or one pure-premium model.",
        examples=[[[_ID, _OTHER_ID]]],
    )
    pricing: Pricing = Pricing()


class AlternativeRequest(Options):
    name: Name = Field(description="One of the names in the summary's audit.alternatives.", examples=["refitted"])


class CsvResponse(Response):
    media_type = "text/csv"


def _csv(frame: pl.DataFrame, name: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    if frame.height <= _STREAMED_ROWS:
        return CsvResponse(to_csv(frame), headers=headers)
    pieces = (to_csv(rows, header=not number) for number, rows in enumerate(frame.iter_slices(_STREAMED_ROWS)))
    return StreamingResponse(pieces, media_type=CsvResponse.media_type, headers=headers)


def _require_columns(insurer: Insurer, upload: str, names: list[str], kind: str) -> None:
    with insurer.database.read() as connection:
        columns = portfolios.describe(connection, upload).columns
    for name in names:
        if fold(name) not in map(fold, columns):
            raise InputError(f"The {kind} has no column {quoted(name)}; {suggestion(name, columns)}")


def _start(insurer: Insurer, worker: Worker, plan: Plan, key: str | None) -> Model:
    model = store.create(insurer, plan, key)
    worker.wake()
    return model


@router.post("/models", status_code=202)
def create_model(body: ModelRequest, insurer: Service, worker: Worker, idempotency_key: IdempotencyKey = None) -> Model:
    """Starts a fit, which spends one of the attribute set's budget."""
    if (body.claims is None) != (body.spec.claims is None):
        raise InputError("`claims`, the id of an uploaded file of claims, and `spec.claims` go together.")
    _require_columns(insurer, body.portfolio, body.spec.columns, "portfolio")
    if body.claims and body.spec.claims:
        _require_columns(insurer, body.claims, body.spec.claims.columns, "claims file")
    territory = body.spec.territory
    if (body.areas is not None) != (territory is not None and territory.needs_areas):
        raise InputError(
            "`areas`, the id of an uploaded file of areas, goes together with spec.territory.position or "
            "spec.territory.population."
        )
    if body.areas and territory:
        _require_columns(insurer, body.areas, territory.columns, "file of areas")
    return _start(insurer, worker, Plan(**dict(body)), idempotency_key)


@router.post("/premiums", status_code=202)
def create_premium(
    body: PremiumRequest, insurer: Service, worker: Worker, idempotency_key: IdempotencyKey = None
) -> Model:
    """Combines fitted models into a new one: within each group first, and over groups last."""
    return _start(insurer, worker, plan_premium(insurer, body.perils, body.pricing), idempotency_key)


@router.post("/models/{id}/repricings", status_code=202)
def reprice_model(
    id: PathName,
    pricing: Annotated[Pricing, Body(examples=[{"distribution": "empirical", "balance": "proportional"}])],
    insurer: Service,
    worker: Worker,
    idempotency_key: IdempotencyKey = None,
) -> Model:
    """Makes a new model with the same heads and other pricing. It needs no fit and spends no budget."""
    with insurer.database.read() as connection:
        plan = store.plan_of(connection, id)
    plan.require_own_fit("be repriced")
    return _start(insurer, worker, plan_premium(insurer, plan.perils or [[id]], pricing), idempotency_key)


@router.post("/models/{id}/alternatives", status_code=202)
def adopt_alternative(
    id: PathName, body: AlternativeRequest, insurer: Service, worker: Worker, idempotency_key: IdempotencyKey = None
) -> Model:
    """Makes a new model from one of the audit's alternatives. It needs no fit and spends no budget."""
    return _start(insurer, worker, plan_alternative(insurer, id, body.name), idempotency_key)


@router.get("/models")
def list_models(insurer: Service) -> list[Model]:
    with insurer.database.read() as connection:
        rows = connection.execute(models.select().order_by(models.c.created_at)).mappings()
        return [Model.model_validate(dict(row)) for row in rows]


@router.get("/models/{id}")
async def get_model(
    id: PathName,
    insurer: Service,
    wait: Annotated[
        float, Query(ge=0, le=5, description="Seconds to hold the answer while the model is unfinished.")
    ] = 0,
) -> Model:
    def read() -> Model:
        with insurer.database.read() as connection:
            return store.describe(connection, id)

    return await until(read, lambda model: model.status in ("ready", "failed"), wait)


@router.post("/models/{id}/cancellation")
def cancel_model(id: PathName, insurer: Service) -> Model:
    """Fails a model that is still queued or running. Budget already spent stays spent."""
    cancelled = store.cancel(insurer, id)
    for part in part_ids(id):
        with suppress(NotFoundError):
            store.cancel(insurer, part)
    return cancelled


@router.get("/models/{id}/prices", response_class=CsvResponse)
def get_prices(id: PathName, insurer: Service) -> Response:
    """One row for each policy of the model's portfolio, in its order."""
    rating = store.load_rating(insurer, id)
    with insurer.database.read() as connection:
        plan = store.plan_of(connection, id)
    return _csv(price_list(rating, load_table(insurer, plan), plan.spec.id), "prices")


def _price_table(insurer: Insurer, model: str, table: Table) -> Response:
    rating = store.load_rating(insurer, model)
    with insurer.database.read() as connection:
        id_column = store.plan_of(connection, model).spec.id
    has_ids = id_column is not None and table.has(id_column)
    return _csv(price_list(rating, table, id_column if has_ids else None), "prices")


@router.post("/models/{id}/prices", response_class=CsvResponse, openapi_extra=upload_schema("input", "{}"))
async def price_file(id: PathName, request: Request, insurer: Service) -> Response:
    """Prices a new file of policies, which needs only the rating factors. Nothing is stored."""
    table = await uploaded_table(request, insurer)
    return await run_in_threadpool(_price_table, insurer, id, table)


@router.get("/models/{id}/intervals", response_class=CsvResponse)
def get_intervals(id: PathName, insurer: Service) -> Response:
    """A standard error and a 95% interval for each policy's fair price."""
    priced = price_book(insurer, id)
    priced.plan.require_own_fit("have intervals")
    return _csv(intervals.price_intervals(priced), "intervals")


@router.get("/models/{id}/coefficients", response_class=CsvResponse)
def get_coefficients(id: PathName, insurer: Service) -> Response:
    """The heads' coefficients with standard errors."""
    parts = store.load_rating(insurer, id).parts
    with insurer.database.read() as connection:
        store.plan_of(connection, id).require_own_fit("have coefficients")
        fits = {part.model: store.load_evidence(insurer, connection, part.model) for part in parts}
    rows = [{"model": model, **row} for model, evidence in fits.items() for row in intervals.coefficients(evidence)]
    return _csv(pl.DataFrame(rows, infer_schema_length=None), "coefficients")
