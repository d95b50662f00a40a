"""Runs an app over TLS 1.3 until SIGTERM or SIGINT."""

import asyncio
import gc
import os
import signal
import socket
import ssl
import threading
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Scope, Send

from shared.errors import InputError
from shared.security.certificates import server_context
from shared.serving.logs import capture_library_logs, log
from shared.serving.platform import NO_SOCKET, take_stdin
from shared.serving.problems import problem
from shared.serving.settings import ServiceSettings

_GRACE_SECONDS = 8
_SIDE_CONNECTIONS = 500
_HEALTH_PATHS = ("/healthz", "/readyz")
_QUIET: dict[str, Any] = {
    "log_config": None,
    "access_log": False,
    "server_header": False,
    "proxy_headers": False,
    "ws": "none",
}


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None


@dataclass(frozen=True)
class SidePort:
    """Another app on a port of its own. With no TLS context, it is plain HTTP."""

    app: ASGIApp
    listener: socket.socket
    tls: ssl.SSLContext | None = None


class _SideServer(uvicorn.Server):
    """It stops with the main server, which takes the signals."""

    def __init__(self, port: SidePort) -> None:
        tls: dict[str, Any] = {"ssl_context_factory": lambda *_: port.tls} if port.tls else {}
        config = uvicorn.Config(port.app, lifespan="off", limit_concurrency=_SIDE_CONNECTIONS, **tls, **_QUIET)
        super().__init__(config)

    @contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        yield


def _health_only(app: FastAPI) -> ASGIApp:
    """For probes that have no certificate."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        is_health = scope["path"] in _HEALTH_PATHS and scope["method"] in ("GET", "HEAD")
        chosen = app if is_health else problem(404, "This port serves /healthz and /readyz alone.")
        await chosen(scope, receive, send)

    return answer


async def _serve_all(server: uvicorn.Server, listener: socket.socket, ports: list[SidePort]) -> None:
    sides = [_SideServer(port) for port in ports]
    tasks = [asyncio.create_task(side.serve([port.listener])) for side, port in zip(sides, ports, strict=True)]
    await server.serve([listener])
    for side in sides:
        side.should_exit = side.force_exit = True
    await asyncio.gather(*tasks)


def serve(
    app: FastAPI,
    settings: ServiceSettings,
    client_authority: Path | None,
    inherited: int | None,
    side_ports: Sequence[SidePort] = (),
) -> None:
    """`inherited` is a listening socket or NO_SOCKET, from the local launcher, which the service must not outlive."""
    capture_library_logs()
    context = server_context(settings.certificate, settings.key, client_authority)
    if client_authority and (probe := settings.dir / "probe.pem").exists():
        # Whoever issues the callers' certificates, the service's own probe gets in with this one.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(probe)
    listener = (
        listen(settings.host, settings.port) if inherited in (None, NO_SOCKET) else socket.socket(fileno=inherited)
    )
    config = uvicorn.Config(
        app,
        ssl_context_factory=lambda *_: context,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_GRACE_SECONDS,
        **_QUIET,
    )
    server = uvicorn.Server(config)

    def stop(*_: object) -> None:
        server.should_exit = True

    def stop_with_launcher(pipe: int) -> None:
        while os.read(pipe, 1024):
            pass
        stop()

    # uvicorn raises the signal again after shutting down; with these the exit status is 0.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    if inherited is not None:
        threading.Thread(target=stop_with_launcher, args=[take_stdin()], daemon=True).start()
    gc.freeze()
    log("started", port=listener.getsockname()[1])
    ports = list(side_ports)
    if settings.health_port:
        ports.append(SidePort(_health_only(app), listen(settings.host, settings.health_port)))
    if ports:
        with asyncio.Runner(loop_factory=config.get_loop_factory()) as runner:
            runner.run(_serve_all(server, listener, ports))
    else:
        server.run([listener])
    log("stopped")
