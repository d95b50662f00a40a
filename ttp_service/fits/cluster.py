"""The TTP's own dask.distributed workers, which hold either a fit's shards or its solver's blocks."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from shared.errors import InputError, UnavailableError
from shared.modelling.blocks import Backend, Block, Summation, Terms, add_up
from shared.security.certificates import public_keys
from ttp_service.settings import TtpSettings
from ttp_service.shards.hub import Calls, Starter
from ttp_service.shards.shard import Shard

if TYPE_CHECKING:
    from distributed import Client

ATTEMPTS = 4
KEEP_FAILING = "The TTP's dask workers keep failing. They need enough memory, and the same version of fairpremium."
_TIMEOUT_SECONDS = 30


class LostWorkerError(Exception):
    """A worker has gone, and what it held with it."""


def check_own_authority(settings: TtpSettings) -> None:
    """Whoever holds a certificate of the cluster's authority can run code on it."""
    others = [settings.dir / "ca.pem", settings.client_ca_file, settings.ca_file]
    callers = {key for file in others if file and file.exists() for key in public_keys(file)}
    if settings.dask_ca_file and public_keys(settings.dask_ca_file) & callers:
        raise InputError(
            "The dask cluster needs a certificate authority of its own: with the TTP's, an insurer's client "
            "certificate could run code on the scheduler. Make one with "
            "`fairpremium ttp cluster-ca --host NAME --out DIR`."
        )


@contextmanager
def connected(settings: TtpSettings) -> Iterator["Client"]:
    try:
        from distributed import Client, Security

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
    with client:
        # The scheduler also gives it to workers that join later.
        client.register_plugin(NoSpilling())
        yield client


@contextmanager
def _watching_workers() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (CancelledError, KilledWorker, OSError, ImportError):
        raise LostWorkerError from None


def shard_starter(client: "Client") -> Starter:
    """One shard to a worker. A shard is scattered data, which dask never rebuilds, so no call of it runs twice."""

    def start(most: int) -> tuple[int, Calls]:
        with _watching_workers():
            client.wait_for_workers(1, _TIMEOUT_SECONDS)
            workers = sorted(client.nthreads())[:most] or ["none"]
            held = [
                client.scatter(Shard(number), [worker], hash=False, timeout=_TIMEOUT_SECONDS)
                for number, worker in enumerate(workers)
            ]

        def calls(method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
            with _watching_workers():
                # Wrapped, so that dask does not search the arguments for tasks of its own.
                tasks = [
                    client.submit(partial(_call, method, own), shard, workers=[worker], key=f"shard-{uuid4().hex}")
                    for shard, worker, own in zip(held, workers, arguments, strict=True)
                ]
                return list(client.gather(tasks))

        return len(held), calls

    return start


def _call(method: str, arguments: tuple[Any, ...], shard: Shard) -> Any:
    return shard.call(method, *arguments)


@contextmanager
def on_cluster(settings: TtpSettings) -> Iterator[Backend]:
    """For a fit that stays in the TTP's process, apart from its solver's sums."""

    def backend(blocks: Sequence[Block]) -> Summation:
        held: list[object] = []

        def summation(function: Callable[..., Terms], *arguments: object) -> Terms:
            for _ in range(ATTEMPTS):
                with suppress(LostWorkerError), _watching_workers():
                    if not held:
                        held[:] = client.scatter(list(blocks), hash=False, timeout=_TIMEOUT_SECONDS)
                    terms = [client.submit(function, block, *arguments, pure=False) for block in held]
                    return add_up(term.result() for term in terms)
                # A dead worker takes its blocks with it, so deal them out again.
                held.clear()
            raise UnavailableError(KEEP_FAILING)

        return summation

    with connected(settings) as client:
        yield backend
