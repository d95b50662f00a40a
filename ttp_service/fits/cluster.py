"""The TTP's own dask.distributed workers, which hold either a fit's shards or its solver's blocks."""

import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from uuid import uuid4

from shared.errors import InputError, UnavailableError
from shared.parallel.blocks import Backend, Block, Summation, Terms, add_up
from shared.security.certificates import public_keys
from ttp_service.fits.cluster_watch import TIMEOUT_SECONDS, LostWorkerError, WatchedCluster
from ttp_service.settings import TtpSettings
from ttp_service.shards.hub import Calls, Starter
from ttp_service.shards.shard import Shard

ATTEMPTS = 4


def keep_failing(cause: str) -> UnavailableError:
    return UnavailableError(
        f"The TTP's dask workers keep failing: {cause}. They need enough memory, and the same version of fairpremium."
    )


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
def connected(settings: TtpSettings) -> Iterator[WatchedCluster]:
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
        client = Client(settings.dask_scheduler, security=security, timeout=TIMEOUT_SECONDS, set_as_default=False)
    except OSError:
        raise UnavailableError("The TTP cannot reach its dask scheduler.") from None
    with client:
        cluster = WatchedCluster(client, settings.dask_stall_seconds)
        try:
            # The scheduler also gives it to workers that join later.
            cluster.watching(lambda: client.register_plugin(NoSpilling()))
        except LostWorkerError as error:
            raise keep_failing(str(error)) from None
        yield cluster


def shard_starter(cluster: WatchedCluster) -> Starter:
    """One shard to a worker. A shard is scattered data, which dask never rebuilds, so no call of it runs twice."""
    client = cluster.client

    def start(most: int) -> tuple[int, Calls]:
        workers = cluster.running_workers()[:most]

        def scatter() -> list[Any]:
            return [
                client.scatter(Shard(number), [worker], hash=False, timeout=TIMEOUT_SECONDS)
                for number, worker in enumerate(workers)
            ]

        held = cluster.watching(scatter, workers)

        def calls(method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
            tasks: list[Any] = []

            def run() -> list[Any]:
                for shard, worker, own in zip(held, workers, arguments, strict=True):
                    # Wrapped, so that dask does not search the arguments for tasks of its own.
                    call = partial(_call, method, own)
                    tasks.append(client.submit(call, shard, workers=[worker], key=f"shard-{uuid4().hex}"))
                return list(client.gather(tasks))

            try:
                return cluster.watching(run, workers)
            except LostWorkerError:
                # Until they let go of the rows, workers that are short of memory stay so.
                for future in (*tasks, *held):
                    future.release()
                raise

        return len(held), calls

    return start


def _call(method: str, arguments: tuple[Any, ...], shard: Shard) -> Any:
    return shard.call(method, *arguments)


@contextmanager
def on_cluster(settings: TtpSettings) -> Iterator[Backend]:
    """For a fit that stays in the TTP's process, apart from its solver's sums."""

    def backend(blocks: Sequence[Block]) -> Summation:
        held: list[object] = []
        workers: list[str] = []

        def attempt(function: Callable[..., Terms], arguments: tuple[object, ...]) -> Terms:
            client = cluster.client
            if not held:
                workers[:] = cluster.running_workers()
                scatter = partial(client.scatter, list(blocks), workers, hash=False, timeout=TIMEOUT_SECONDS)
                held[:] = cluster.watching(scatter, workers)

            def run() -> Terms:
                terms = [client.submit(function, block, *arguments, pure=False, workers=workers) for block in held]
                return add_up(term.result() for term in terms)

            return cluster.watching(run, workers)

        def summation(function: Callable[..., Terms], *arguments: object) -> Terms:
            cause = ""
            for _ in range(ATTEMPTS):
                try:
                    return attempt(function, arguments)
                except LostWorkerError as error:
                    # A dead worker takes its blocks with it, so deal them out again.
                    cause = str(error)
                    held.clear()
            raise keep_failing(cause)

        return summation

    with connected(settings) as cluster:
        yield backend
