"""The frame of both APIs: health, metrics, problem documents and the gate."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cache
from typing import Annotated, Any

import sqlalchemy as sa
from fastapi import APIRouter, Depends, FastAPI, Header, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException

from shared import VERSION
from shared.errors import UnavailableError
from shared.options import NAME_PATTERN, describe
from shared.serving import api_page, problems
from shared.serving.access import Authenticator, RateLimit
from shared.serving.gate import PUBLIC, Gate, Rule
from shared.serving.metrics import Metrics
from shared.serving.party import Party
from shared.serving.worker import WorkerProcess
from shared.sign_in.verifier import Verifier
from shared.storage.tokens import Caller

_PUBLIC_RULES = [Rule(f"GET {path}", PUBLIC) for path in ("/healthz", "/readyz", "/openapi.json")]
_PUBLIC_RULES += [Rule(route, PUBLIC) for route in api_page.ROUTES]
_basics = APIRouter(tags=["operations"])


async def _caller(request: Request) -> Caller:
    caller: Caller = request.scope["caller"]
    return caller


async def _worker(request: Request) -> WorkerProcess:
    worker: WorkerProcess = request.app.state.worker
    return worker


Calling = Annotated[Caller, Depends(_caller)]
Worker = Annotated[WorkerProcess, Depends(_worker)]
PathName = Annotated[str, Path(pattern=NAME_PATTERN)]
IdempotencyKey = Annotated[str | None, Header(max_length=255)]


@_basics.get("/healthz")
async def health() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@_basics.get("/readyz")
def readiness(request: Request, worker: Worker) -> dict[str, str]:
    """The database answers and the worker runs."""
    with request.app.state.party.database.read() as connection:
        connection.execute(sa.select(1))
    if not worker.is_ready:
        raise UnavailableError("The worker is starting.")
    return {"status": "ready"}


@_basics.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request, caller: Calling) -> Response:
    """Prometheus metrics. A caller who acts for one insurer gets that insurer's fits alone."""
    return PlainTextResponse(request.app.state.metrics.render(caller.insurer), media_type="text/plain; version=0.0.4")


async def _invalid(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    return problems.problem(422, describe(error.errors()))


async def _refused(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return problems.problem(error.status_code, error.detail, error.headers)


def _describe_access(document: dict[str, Any], rules: Sequence[Rule]) -> None:
    roles = {rule.route: rule.roles for rule in rules}
    components = document.setdefault("components", {})
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    schemas = components.setdefault("schemas", {})
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    schemas["Problem"] = problems.Problem.model_json_schema()
    content = {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            operation["responses"].pop("422", None)
            for media_type, answer in operation["responses"].get("200", {}).get("content", {}).items():
                if "json" not in media_type and not media_type.startswith("text/"):
                    answer["schema"] = {"type": "string", "format": "binary"}
            operation["responses"]["default"] = {"description": "A problem", "content": content}
            if allowed := roles[f"{method.upper()} {path}"]:
                operation |= {"security": [{"token": []}], "x-roles": list(allowed)}


def build_app(
    title: str,
    party: Party,
    worker: WorkerProcess,
    routers: Sequence[APIRouter],
    rules: Sequence[Rule],
    status: sa.Column[str],
) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with worker:
            yield

    app = FastAPI(
        title=title,
        version=VERSION,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        strict_content_type=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={RequestValidationError: _invalid, HTTPException: _refused},
        # Exported traces would carry paths and exception messages out of the service.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.party, app.state.worker, app.state.metrics = party, worker, Metrics(party.database, status, worker)
    for router in (*routers, _basics, api_page.router):
        app.include_router(router)
    rules, rate = [*rules, *_PUBLIC_RULES], party.settings.requests_per_second
    issuer = party.settings.oidc_issuer
    app.add_middleware(
        Gate,
        rules,
        Authenticator(party.database, rate, party.settings.outage_seconds, Verifier(party, issuer) if issuer else None),
        RateLimit(rate),
        app.state.metrics,
    )
    plain = app.openapi

    @cache
    def described() -> dict[str, Any]:
        _describe_access(document := plain(), rules)
        return document

    app.openapi = described  # type: ignore[method-assign]
    return app
