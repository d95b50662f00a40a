"""Keeps a fit's blocks on the TTP's own dask.distributed workers. The solver code is the same."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager

from shared.errors import InputError, UnavailableError
from shared.modelling.blocks import Backend, Block, Summation, Terms, add_up
from shared.security.certificates import public_keys
from ttp_service.settings import TtpSettings

_ATTEMPTS = 4
_TIMEOUT_SECONDS = 30


def check_own_authority(settings: TtpSettings) -> None:
    """Whoever holds a certificate of the cluster's authority can run code on it."""
    others = [settings.dir / "ca.pem", settings.client_ca_file, settings.ca_file]
    callers = {key for file in others if file and file.exists() for key in public_keys(file)}
    if settings.dask_ca_file and public_keys(settings.dask_ca_file) & callers:
        raise InputError(
            "The dask cluster needs a certificate authority of its own: with the TTP's, an insurer's client "
            "certificate "
            "could run code on the scheduler. Make one with `fairpremium ttp cluster-ca --host NAME --out DIR`."
        )


@contextmanager
def on_cluster(settings: TtpSettings) -> Iterator[Backend]:
    try:
        from distributed import Client, KilledWorker, Security

        from ttp_service.fits.no_spilling import NoSpilling
    except ImportError:
        raise UnavailableError("The TTP names a dask scheduler, but lacks the `dask` extra.") from None
    if not (settings.dask_ca_file and settings.dask_cert_file and settings.dask_key_file):
        raise UnavailableError("The TTP names a dask scheduler, but not its three TLS files.")
    check_own_authority(settings)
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
                    if not held:
                        held[:] = client.scatter(list(blocks), hash=False, timeout=_TIMEOUT_SECONDS)
                    terms = [client.submit(function, block, *arguments, pure=False) for block in held]
                    return add_up(term.result() for term in terms)
                except (CancelledError, KilledWorker, OSError):
                    # A dead worker takes its blocks with it, so deal them out again.
                    held.clear()
            raise UnavailableError("The TTP's dask workers keep failing.")

        return summation

    with client:
        # The scheduler also gives it to workers that join later.
        client.register_plugin(NoSpilling())
        yield backend
