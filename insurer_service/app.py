"""The insurer's API, and who may call what."""

from fastapi import FastAPI

from insurer_service.comparison import routes as comparison
from insurer_service.deletion import routes as deletion
from insurer_service.exports import routes as exports
from insurer_service.models import budget_routes
from insurer_service.models import routes as models
from insurer_service.party import Insurer
from insurer_service.portfolios import routes as portfolios
from insurer_service.quotes import routes as quotes
from insurer_service.quotes.desk import QuoteDesk
from insurer_service.report import routes as report
from insurer_service.reviews import routes as reviews
from insurer_service.schema import models as model_table
from insurer_service.tariffs import routes as tariffs
from shared import limits
from shared.serving.access import RateLimit
from shared.serving.app import build_app
from shared.serving.gate import Rule
from shared.serving.platform import Child
from shared.serving.server import serve
from shared.serving.worker import WorkerProcess

_ACTUARY, _ANYONE = ("actuary",), ("quote", "actuary")
_QUOTES = {"POST /v1/models/{id}/quotes": quotes.quote_model, "POST /v1/tariffs/{name}/quotes": quotes.quote_tariff}
_UPLOADS = ("POST /v1/portfolios", "POST /v1/models/{id}/prices")
_OTHERS = (
    "GET /v1/portfolios",
    "GET /v1/portfolios/{id}",
    "DELETE /v1/portfolios/{id}",
    "POST /v1/models",
    "POST /v1/premiums",
    "GET /v1/models",
    "GET /v1/models/{id}",
    "DELETE /v1/models/{id}",
    "POST /v1/models/{id}/repricings",
    "POST /v1/models/{id}/alternatives",
    "POST /v1/models/{id}/cancellation",
    "GET /v1/models/{id}/prices",
    "GET /v1/models/{id}/intervals",
    "GET /v1/models/{id}/levels",
    "GET /v1/models/{id}/coefficients",
    "GET /v1/models/{id}/report",
    "GET /v1/models/{id}/figures",
    "GET /v1/models/{id}/export",
    "GET /v1/attribute-sets/{name}/budget",
    "GET /v1/tariffs",
    "GET /v1/tariffs/{name}",
    "PUT /v1/tariffs/{name}",
    "POST /v1/tariffs/{name}/rollback",
    "GET /v1/promotions",
    "POST /v1/tariffs/{name}/promotions/{number}/approval",
    "POST /v1/tariffs/{name}/promotions/{number}/rejection",
    "POST /v1/tariffs/{name}/promotions/{number}/cancellation",
    "GET /v1/comparisons",
    "GET /v1/comparisons/page",
    "POST /v1/models/{id}/reviews",
    "GET /v1/models/{id}/reviews",
    "GET /v1/models/{id}/reviews/{review}",
    "GET /v1/models/{id}/audit-cost",
    "GET /v1/models/{id}/trend",
)
_ROOMS = (quotes, tariffs, portfolios, models, budget_routes, report, exports, comparison, reviews, deletion)


def create_app(insurer: Insurer, forked_worker: Child | None = None) -> FastAPI:
    settings = insurer.settings
    quote_rate = RateLimit(settings.quotes_per_second)
    rules = [
        *(Rule(route, _ANYONE, limits.JSON_BYTES, rate=quote_rate, direct=call) for route, call in _QUOTES.items()),
        *(Rule(route, _ACTUARY, settings.max_upload_bytes, is_json=False) for route in _UPLOADS),
        *(Rule(route, _ACTUARY) for route in _OTHERS),
        Rule("GET /metrics", (*_ACTUARY, "metrics")),
    ]
    worker = WorkerProcess("insurer_service.worker", settings, forked_worker)
    routers = [room.router for room in _ROOMS]
    app = build_app("fairpremium insurer service", insurer, worker, routers, rules, model_table.c.status)
    app.state.desk = QuoteDesk(insurer)
    app.state.metrics.add(app.state.desk.counts)
    return app


def run(insurer: Insurer, inherited_socket: int | None = None, forked_worker: Child | None = None) -> None:
    insurer.open()
    serve(create_app(insurer, forked_worker), insurer.settings, None, inherited_socket)
