"""Routes for quotes and named tariffs."""

import re
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from insurer_service.dependencies import Service
from insurer_service.quotes import tariffs
from insurer_service.quotes.desk import QuoteDesk
from insurer_service.quotes.tariffs import Tariff
from shared import limits
from shared.errors import NotFoundError
from shared.options import NAME_PATTERN, Name, Options
from shared.serving.app import Calling, IdempotencyKey, PathName
from shared.serving.bodies import body_schema

router = APIRouter(prefix="/v1", tags=["quotes"])
_NAME = re.compile(NAME_PATTERN)


class QuoteRequest(Options):
    policies: list[dict[str, Any]] = Field(min_length=1, max_length=limits.QUOTE_BATCH)
    explain: bool = False


class Step(BaseModel):
    factor: str
    reference: str | float
    value: Any
    change: float
    multiplier: float | None


class Explanation(BaseModel):
    base_price: float
    factors: list[Step]


class Quote(BaseModel):
    fair_price: float = Field(examples=[0.5123])
    parity_price: float | None = None
    explanation: Explanation | None = None


class Quotes(BaseModel):
    model: str
    quotes: list[Quote]


class Promotion(Options):
    model: Name = Field(examples=["0f8fad5bd9cb469fa16570867728950e"])


def _described(parameter: str) -> dict[str, Any]:
    """The quote routes read their own path and body: FastAPI's validation would cost more than the price."""
    body = body_schema(
        "application/json", QuoteRequest.model_json_schema(), {"policies": [{"age": 34, "smoker": "no"}]}
    )
    path = {"name": parameter, "in": "path", "required": True, "schema": {"type": "string", "pattern": NAME_PATTERN}}
    return {"response_model": Quotes, "openapi_extra": {**body, "parameters": [path]}}


def _path_name(request: Request, parameter: str) -> str:
    name: str = request.path_params[parameter]
    if not _NAME.fullmatch(name):
        raise NotFoundError("There is no such model or tariff.")
    return name


@router.post("/models/{id}/quotes", **_described("id"))
async def quote_model(request: Request) -> Response:
    """Fair prices, per unit of exposure. Fields that the model does not use are ignored."""
    desk: QuoteDesk = request.app.state.desk
    return Response(await desk.answer(_path_name(request, "id"), await request.body()), media_type="application/json")


@router.post("/tariffs/{name}/quotes", **_described("name"))
async def quote_tariff(request: Request) -> Response:
    """The same, from the model now in force under this name."""
    desk: QuoteDesk = request.app.state.desk
    model = await desk.model_named(_path_name(request, "name"))
    return Response(await desk.answer(model, await request.body()), media_type="application/json")


@router.put("/tariffs/{name}")
async def promote_model(name: PathName, body: Promotion, request: Request, insurer: Service, caller: Calling) -> Tariff:
    """Puts a ready model in force under this name."""
    tariff = await run_in_threadpool(tariffs.promote, insurer, name, body.model, caller.token_id)
    request.app.state.desk.switched()
    return tariff


@router.post("/tariffs/{name}/rollback")
async def roll_back_tariff(
    name: PathName, request: Request, insurer: Service, caller: Calling, idempotency_key: IdempotencyKey = None
) -> Tariff:
    """Puts the previous model back in force."""
    tariff = await run_in_threadpool(tariffs.roll_back, insurer, name, caller.token_id, idempotency_key)
    request.app.state.desk.switched()
    return tariff


@router.get("/tariffs")
def list_tariffs(insurer: Service) -> list[Tariff]:
    with insurer.database.read() as connection:
        return tariffs.describe_all(connection)


@router.get("/tariffs/{name}")
def get_tariff(name: PathName, insurer: Service) -> Tariff:
    with insurer.database.read() as connection:
        return tariffs.describe(connection, name)
