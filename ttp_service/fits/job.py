"""A fit's job: from the stored request to a stored delivery or refusal."""

import hashlib
import io
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import sqlalchemy as sa

from shared.errors import InputError, ProblemError, RefusedFitError, TooLargeError, UnavailableError
from shared.messages import REPEAT, Delivery, FitRequest, FitState, in_parts
from shared.modelling.blocks import Backend, on_threads
from shared.options import check_can_be_private
from shared.serving.logs import log
from shared.storage.jobs import Job
from ttp_service.custody import catalogue
from ttp_service.exact.fitting import Joined, fit_exact
from ttp_service.exact.opening import NotExactError, open_exact
from ttp_service.fits import store
from ttp_service.party import Ttp
from ttp_service.release.ledger import StoredAccount
from ttp_service.release.opening import open_private
from ttp_service.residual.private_fit import fit_private
from ttp_service.settings import TtpSettings


def _load(ttp: Ttp, key: str) -> tuple[FitRequest, sa.RowMapping]:
    with ttp.database.read() as connection:
        row = store.get_row(connection, key)
        parts = io.BytesIO()
        parts.writelines(ttp.blobs.get(connection, f"fits/{key}/request/{part}") for part in range(row["parts"]))
    content = parts.getvalue()
    if hashlib.sha256(content).hexdigest() != row["sha256"]:
        raise InputError("The parts do not match the fit's manifest.")
    request = FitRequest.unpack(content)
    if request.design.rows > ttp.settings.max_rows:
        raise TooLargeError(f"The fit has more than {ttp.settings.max_rows:,} rows, the TTP's limit.")
    return request, row


def _backend(settings: TtpSettings) -> AbstractContextManager[Backend]:
    if settings.dask_scheduler is None:
        return nullcontext(on_threads)
    from ttp_service.fits.cluster import on_cluster

    return on_cluster(settings)


# A fit that has been joined to its set.
_Work = Callable[[FitRequest, Backend], Delivery]


def _on_exact_set(ttp: Ttp, fit: sa.RowMapping, request: FitRequest) -> _Work:
    seed, joined = ttp.settings.study_seed, Joined.of(open_exact(ttp, fit["attribute_set"]), request)
    secret = np.random.default_rng(int.from_bytes(ttp.secret(f"draws/{fit['key']}")) if seed is None else seed)
    return lambda rows, backend: fit_exact(rows, joined, ttp.settings, secret, backend)


def _on_private_set(ttp: Ttp, fit: sa.RowMapping, row: sa.RowMapping, request: FitRequest) -> _Work:
    check_can_be_private(request.options, request.parity is not None)
    account = StoredAccount(ttp, row, fit["key"], fit["sha256"], request)
    opened = open_private(ttp, row, request, account)

    def work(rows: FitRequest, backend: Backend) -> Delivery:
        try:
            delivery = fit_private(
                rows, opened.person, opened.levels, opened.channel, opened.measure, ttp.settings.min_people, backend
            )
        except RefusedFitError as error:
            if not account.is_repeat:
                raise
            raise RefusedFitError(f"{error} {REPEAT}", error.columns) from None
        return Delivery(result=delivery.result.model_copy(update={"release": account.release}), prices=delivery.prices)

    return work


def _fit(ttp: Ttp, fit: sa.RowMapping, request: FitRequest) -> _Work:
    """The set decides the path, as it is now: it may have been made private while the fit waited."""
    with ttp.database.read() as connection:
        row = catalogue.row_by_id(connection, fit["attribute_set"])
    catalogue.check_allowed(ttp, row)
    if row["release_epsilon"] is not None:
        return _on_private_set(ttp, fit, row, request)
    try:
        return _on_exact_set(ttp, fit, request)
    except NotExactError:
        return _fit(ttp, fit, request)


def _deliver(ttp: Ttp, job: Job, fit: sa.RowMapping, request: FitRequest, delivery: Delivery) -> None:
    with ttp.database.read() as connection:
        row = catalogue.row_by_id(connection, fit["attribute_set"])
    parts, design, result = in_parts(delivery.pack()), request.design, delivery.result
    tariff = store.Tariff(
        heads=result.heads,
        shares=result.shares,
        numbers=len(design.numbers),
        sizes=design.sizes,
        splits_premium=request.splits_premium,
    )
    with job.finished(catalogue.lock_name(row["insurer"], row["name"])) as connection:
        # Under the set's lock, so that no prices outlive a set that was deleted while they were fitted.
        catalogue.row_by_id(connection, row["id"])
        for number, part in enumerate(parts):
            ttp.blobs.put(connection, f"fits/{job.id}/delivery/{number}", part)
        ttp.blobs.put(connection, f"fits/{job.id}/tariff", tariff.pack())
        store.conclude(ttp, connection, job.id, FitState(status="ready", result_parts=len(parts)))


def _fail(ttp: Ttp, job: Job, outcome: FitState) -> None:
    with job.finished() as connection:
        store.conclude(ttp, connection, job.id, outcome)
    log("fit failed", job=job.id, refused=outcome.refused)


def give_up(ttp: Ttp, job: Job, reason: str) -> None:
    _fail(ttp, job, FitState(status="failed", error=reason, refused=False))


def step(ttp: Ttp, job: Job) -> None:
    with job.working() as connection:
        store.set_status(connection, job.id, "running")
    log("fit started", job=job.id, crashes=job.crashes)
    try:
        request, fit = _load(ttp, job.id)
        work = _fit(ttp, fit, request)
        # The pseudonyms have done their work, and are a fifth of the request.
        request = request.model_copy(update={"pseudonyms": request.pseudonyms[:0].copy()})
        with _backend(ttp.settings) as backend:
            delivery = work(request, backend)
        _deliver(ttp, job, fit, request, delivery)
    except UnavailableError as error:
        give_up(ttp, job, str(error))
    except ProblemError as error:
        columns = error.columns if isinstance(error, RefusedFitError) else []
        _fail(ttp, job, FitState(status="failed", error=str(error), error_columns=columns))
    else:
        log("fit ready", job=job.id, seconds=delivery.result.fit_seconds)
