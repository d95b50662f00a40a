"""The TTP's API, and who may call what."""

from fastapi import FastAPI

from shared import limits
from shared.errors import InputError
from shared.security.certificates import server_context
from shared.serving.app import build_app
from shared.serving.gate import Rule
from shared.serving.platform import Child
from shared.serving.server import SidePort, listen, serve
from shared.serving.worker import WorkerProcess
from ttp_service.custody import routes as custody
from ttp_service.custody.self_reports import routes as self_reports
from ttp_service.custody.self_reports.public import PublicApp
from ttp_service.fits import budget_routes
from ttp_service.fits import routes as fits
from ttp_service.fits.cluster import check_own_authority
from ttp_service.party import Ttp
from ttp_service.schema import fits as fit_table

_CUSTODIAN, _INSURER, _OPERATOR = ("custodian",), ("insurer",), ("operator",)
_INVITATIONS_BYTES = 16 << 20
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
        Rule("PUT /v1/attribute-sets/{name}/retention", _CUSTODIAN),
        Rule("POST /v1/attribute-sets/{name}/invitations", _CUSTODIAN, _INVITATIONS_BYTES),
        Rule("GET /v1/attribute-sets", _CUSTODIAN + _OPERATOR),
        *(Rule(route, _INSURER, limits.ENVELOPE_BYTES, is_json=False) for route in _SEALED_ROUTES),
        Rule("PUT /v1/budgets/{insurer}/{name}", _OPERATOR),
        Rule("PUT /v1/budgets/{insurer}/{name}/release", _OPERATOR),
        Rule("GET /v1/audit", _OPERATOR),
        Rule("GET /metrics", (*_CUSTODIAN, *_OPERATOR, "metrics")),
    ]
    worker = WorkerProcess("ttp_service.worker", ttp.settings, forked_worker)
    app = build_app(
        "fairpremium TTP service",
        ttp,
        worker,
        [custody.router, self_reports.router, budget_routes.router, fits.router],
        rules,
        fit_table.c.status,
    )
    app.state.self_report_url = None
    return app


def _open_public_port(ttp: Ttp, app: FastAPI, port: int) -> SidePort:
    settings = ttp.settings
    if bool(settings.self_report_cert_file) != bool(settings.self_report_key_file):
        raise InputError("Set both SELF_REPORT_CERT_FILE and SELF_REPORT_KEY_FILE, or neither.")
    if settings.self_report_url is None and settings.host in ("0.0.0.0", "::"):
        raise InputError("Set SELF_REPORT_URL to the address at which people reach the page, since the links need it.")
    listener = listen(settings.host, port)
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    app.state.self_report_url = (settings.self_report_url or f"https://{host}:{listener.getsockname()[1]}").rstrip("/")
    certificate = settings.self_report_cert_file or settings.certificate
    tls = server_context(certificate, settings.self_report_key_file or settings.key, None)
    return SidePort(PublicApp(ttp), listener, tls)


def run(ttp: Ttp, inherited_socket: int | None = None, forked_worker: Child | None = None) -> None:
    ttp.open()
    if ttp.settings.dask_scheduler:
        check_own_authority(ttp.settings)
    client_authority = ttp.settings.client_ca_file or ttp.authority.certificate_file
    app, port = create_app(ttp, forked_worker), ttp.settings.self_report_port
    side_ports = [] if port is None else [_open_public_port(ttp, app, port)]
    serve(app, ttp.settings, client_authority, inherited_socket, side_ports)
