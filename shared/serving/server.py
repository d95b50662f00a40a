"""Runs an app over TLS 1.3 until SIGTERM or SIGINT."""

import gc
import os
import signal
import socket
import sys
import threading
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from shared.errors import InputError
from shared.security.certificates import server_context
from shared.serving.logs import capture_library_logs, log
from shared.serving.settings import ServiceSettings

_GRACE_SECONDS = 8


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error.strerror}.") from None


def serve(app: FastAPI, settings: ServiceSettings, client_authority: Path | None, inherited: int | None) -> None:
    """`inherited` is a listening socket from the local launcher, which the service must not outlive."""
    capture_library_logs()
    context = server_context(settings.certificate, settings.key, client_authority)
    listener = listen(settings.host, settings.port) if inherited is None else socket.socket(fileno=inherited)
    config = uvicorn.Config(
        app,
        ssl_context_factory=lambda *_: context,
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    server = uvicorn.Server(config)

    def stop(*_: object) -> None:
        server.should_exit = True

    def stop_with_launcher() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        stop()

    # uvicorn raises the signal again after shutting down; with these the exit status is 0.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    if inherited is not None:
        threading.Thread(target=stop_with_launcher, daemon=True).start()
    gc.freeze()
    log("started", port=listener.getsockname()[1])
    server.run([listener])
    log("stopped")
