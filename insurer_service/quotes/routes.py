"""Routes for quotes."""

import re
from datetime import datetime
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from insurer_service.dependencies import refuse_misplaced
from insurer_service.quotes.desk import QuoteDesk
from shared import limits
from shared.errors import NotFoundError
from shared.options import NAME_PATTERN, Options
from shared.serving.bodies import body_schema

router = APIRouter(prefix="/v1", tags=["quotes"])
_NAME = re.compile(NAME_PATTERN)


class QuoteRequest(Options):
    policies: list[dict[str, Any]] = Field(min_length=1, max_length=limits.QUOTE_BATCH)
    explain: bool = False


class TariffQuoteRequest(QuoteRequest):
    on: datetime | None = Field(None, description="Prices with the model in force then. No zone means UTC.")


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
    warnings: list[str] | None = Field(None, description="Only where a number lies outside the portfolio's range.")


class Quotes(BaseModel):
    model: str
    quotes: list[Quote]


def _described(parameter: str, request: type[QuoteRequest]) -> dict[str, Any]:
    """The quote routes read their own path and body: FastAPI's validation would cost more than the price."""
    body = body_schema("application/json", request.model_json_schema(), {"policies": [{"age": 34, "smoker": "no"}]})
    path = {"name": parameter, "in": "path", "required": True, "schema": {"type": "string", "pattern": NAME_PATTERN}}
    return {"response_model": Quotes, "openapi_extra": {**body, "parameters": [path]}}


class _JsonBytes(Response):
    """JSON that is encoded already. Starlette's general way to make its headers would be felt on a quote."""

    def __init__(self, body: bytes) -> None:
        self.status_code, self.body, self.background = 200, body, None
        self.raw_headers = [(b"content-length", b"%d" % len(body)), (b"content-type", b"application/json")]


async def _body(request: Request) -> bytes:
    """The gate has gathered the body into one message, so Starlette's stream would only cost time."""
    message = await request.receive()
    first: bytes = message.get("body", b"")
    return first + await request.body() if message.get("more_body") else first


def _path_name(request: Request, parameter: str) -> str:
    name: str = request.path_params[parameter]
    if not _NAME.fullmatch(name):
        raise NotFoundError("There is no such model or tariff.")
    return name


@router.post("/models/{id}/quotes", **_described("id", QuoteRequest))
async def quote_model(request: Request) -> Response:
    """Fair prices, per unit of exposure. Fields that the model does not use are ignored."""
    desk: QuoteDesk = request.app.state.desk
    return _JsonBytes(await desk.answer(_path_name(request, "id"), await _body(request)))


@router.post("/tariffs/{name}/quotes", **_described("name", TariffQuoteRequest))
async def quote_tariff(request: Request) -> Response:
    """The same, from the model that is in force under this name, now or `on` another date."""
    desk: QuoteDesk = request.app.state.desk
    if request.scope["query_string"]:
        refuse_misplaced(request, "on")
    return _JsonBytes(await desk.answer_tariff(_path_name(request, "name"), await _body(request)))
