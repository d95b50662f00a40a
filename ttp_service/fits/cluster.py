"""Keeps a fit's blocks on the TTP's own dask.distributed workers. The solver code is the same."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager

from shared.errors import UnavailableError
from shared.modelling.blocks import Backend, Block, Summation, Terms, add_up
from ttp_service.settings import TtpSettings

_ATTEMPTS = 4
_TIMEOUT_SECONDS = 30


@contextmanager
def on_cluster(settings: TtpSettings) -> Iterator[Backend]:
    try:
        from distributed import Client, KilledWorker, Security
    except ImportError:
        raise UnavailableError("The TTP names a dask scheduler, but lacks the `dask` extra.") from None
    if not (settings.dask_ca_file and settings.dask_cert_file and settings.dask_key_file):
        raise UnavailableError("The TTP names a dask scheduler, but not its three TLS files.")
    security = Security(
        require_encryption=True,
        tls_min_version=ssl.TLSVersion.TLSv1_3,
        tls_ca_file=str(settings.dask_ca_file),
        tls_client_cert=str(settings.dask_cert_file),
        tls_client_key=str(settings.dask_key_file),
    )
    try:
        client = Client(settings.dask_scheduler, security=security, timeout=_TIMEOUT_SECONDS, set_as_default=False)
    except OSError:
        raise UnavailableError("The TTP cannot reach its dask scheduler.") from None

    def backend(blocks: Sequence[Block]) -> Summation:
        held: list[object] = []

        def summation(function: Callable[..., Terms], *arguments: object) -> Terms:
            for _ in range(_ATTEMPTS):
                try:
                    held[:] = held or client.scatter(list(blocks), hash=False, timeout=_TIMEOUT_SECONDS)
                    terms = [client.submit(function, block, *arguments, pure=False) for block in held]
                    return add_up(term.result() for term in terms)
                except (CancelledError, KilledWorker, OSError):
                    # A dead worker takes its blocks with it, so deal them out again.
                    held.clear()
            raise UnavailableError("The TTP's dask workers keep failing.")

        return summation

    with client:
        yield backend
