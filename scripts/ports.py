"""Ports for servers that tests, benchmarks and the docs' examples start on loopback."""

import os
import random
import socket
from contextlib import suppress

# Below the range from which the system gives out ports, so that no connection takes one before its server does.
_ALL_PORTS = range(12_000, 32_000)
# Test processes that run side by side each have their own share.
_SHARE = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_OWN_PORTS = _ALL_PORTS[_SHARE :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))]
_UNUSED = iter(random.SystemRandom().sample(_OWN_PORTS, len(_OWN_PORTS)))


def free_port() -> int:
    """Return a port that is free, and that this process has not returned before."""
    for port in _UNUSED:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("No port is free.")
