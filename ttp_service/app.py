"""The TTP's API, and who may call what."""

from fastapi import FastAPI

from shared import limits
from shared.serving.app import build_app
from shared.serving.gate import Rule
from shared.serving.platform import Child
from shared.serving.server import serve
from shared.serving.worker import WorkerProcess
from ttp_service.custody import routes as custody
from ttp_service.fits import budget_routes
from ttp_service.fits import routes as fits
from ttp_service.fits.cluster import check_own_authority
from ttp_service.party import Ttp
from ttp_service.schema import fits as fit_table

_CUSTODIAN, _INSURER, _OPERATOR = ("custodian",), ("insurer",), ("operator",)
_SEALED_ROUTES = (
    "POST /v1/terms/{name}",
    "PUT /v1/fits/{id}",
    "PUT /v1/fits/{id}/parts/{number}",
    "POST /v1/fits/{id}/delivery/{number}",
    "POST /v1/fits/{id}/receipt",
    "POST /v1/fits/{id}/withdrawal",
    "POST /v1/fits/{id}/prices",
)


def create_app(ttp: Ttp, forked_worker: Child | None = None) -> FastAPI:
    rules = [
        Rule("PUT /v1/attribute-sets/{name}", _CUSTODIAN, ttp.settings.max_upload_bytes, is_json=False),
        Rule("GET /v1/attribute-sets/{name}", _CUSTODIAN),
        Rule("DELETE /v1/attribute-sets/{name}", _CUSTODIAN),
        Rule("POST /v1/attribute-sets/{name}/erasures", _CUSTODIAN),
        Rule("PUT /v1/attribute-sets/{name}/privacy", _CUSTODIAN),
        Rule("GET /v1/attribute-sets", _CUSTODIAN + _OPERATOR),
        *(Rule(route, _INSURER, limits.ENVELOPE_BYTES, is_json=False) for route in _SEALED_ROUTES),
        Rule("PUT /v1/budgets/{insurer}/{name}", _OPERATOR),
        Rule("PUT /v1/budgets/{insurer}/{name}/release", _OPERATOR),
        Rule("GET /v1/audit", _OPERATOR),
        Rule("GET /metrics", (*_CUSTODIAN, *_OPERATOR, "metrics")),
    ]
    worker = WorkerProcess("ttp_service.worker", ttp.settings, forked_worker)
    return build_app(
        "fairpremium TTP service",
        ttp,
        worker,
        [custody.router, budget_routes.router, fits.router],
        rules,
        fit_table.c.status,
    )


def run(ttp: Ttp, inherited_socket: int | None = None, forked_worker: Child | None = None) -> None:
    ttp.open()
    if ttp.settings.dask_scheduler:
        check_own_authority(ttp.settings)
    client_authority = ttp.settings.client_ca_file or ttp.authority.certificate_file
    serve(create_app(ttp, forked_worker), ttp.settings, client_authority, inherited_socket)
