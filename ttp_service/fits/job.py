"""A fit's job: from the stored request to a stored delivery or refusal."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import sqlalchemy as sa

from shared.errors import ProblemError, RefusedFitError, UnavailableError
from shared.messages import Delivery, FitRequest, FitState, in_parts
from shared.options import check_can_be_private
from shared.parallel.blocks import Backend, on_threads
from shared.serving.logs import log
from shared.storage.jobs import Job
from ttp_service.custody import catalogue, retention
from ttp_service.exact.fitting import Joined, fit_exact
from ttp_service.exact.opening import NotExactError, open_exact
from ttp_service.fits import store
from ttp_service.fits.cluster import on_cluster
from ttp_service.fits.sharded_fit import fit_in_shards
from ttp_service.fits.stored_request import whole_request
from ttp_service.party import Ttp
from ttp_service.release.ledger import StoredAccount
from ttp_service.release.opening import open_private
from ttp_service.residual.private_fit import fit_private
from ttp_service.settings import TtpSettings

_SELF_REPORTED = (
    "People were invited to report the attribute themselves. The groups' shares and the figures by group describe "
    "those who answered, and any whose value was uploaded. Groups may differ in how often they answer."
)


def _backend(settings: TtpSettings) -> AbstractContextManager[Backend]:
    return nullcontext(on_threads) if settings.dask_scheduler is None else on_cluster(settings)


# A fit that has been joined to its set.
_Work = Callable[[FitRequest, Backend], Delivery]


def _on_exact_set(ttp: Ttp, fit: sa.RowMapping, request: FitRequest) -> _Work:
    joined = Joined.of(open_exact(ttp, fit["attribute_set"]), request)
    secret = np.random.default_rng(store.secret_seed(ttp, fit))
    return lambda rows, backend: fit_exact(rows, joined, ttp.settings, secret, backend)


def _on_private_set(ttp: Ttp, job: Job, fit: sa.RowMapping, row: sa.RowMapping, request: FitRequest) -> _Work:
    check_can_be_private(request.options, request.parity is not None)
    account = StoredAccount(ttp, row, job, fit["sha256"], request)
    opened = open_private(ttp, row, request, account)
    known = opened.person, opened.levels, opened.channel, opened.measure, ttp.settings.min_people
    fit_opened = partial(fit_private, within_levels=account.within_levels)
    return lambda rows, backend: account.delivered(lambda: fit_opened(rows, *known, backend))


def _joined(ttp: Ttp, job: Job, fit: sa.RowMapping, request: FitRequest) -> _Work:
    """The set decides the path."""
    row = store.set_of(ttp, fit)
    if row["release_epsilon"] is not None:
        return _on_private_set(ttp, job, fit, row, request)
    try:
        return _on_exact_set(ttp, fit, request)
    except NotExactError:
        # The set has been made private since its row was read, so the second try takes the private path.
        return _joined(ttp, job, fit, request)


def _fit(ttp: Ttp, job: Job, fit: sa.RowMapping) -> tuple[FitRequest, Delivery]:
    row = store.set_of(ttp, fit)
    if row["retention_days"] is not None:
        retention.erase_overdue(ttp, row["insurer"], row["name"])
    if ttp.settings.dask_scheduler and (done := fit_in_shards(ttp, job, fit)):
        return done
    request = whole_request(ttp, fit)
    work = _joined(ttp, job, fit, request)
    request = request.without_pseudonyms()
    with _backend(ttp.settings) as backend:
        return request, work(request, backend)


def _marked_as_self_reported(delivery: Delivery) -> Delivery:
    added = {"is_self_reported": True, "warnings": [*delivery.result.warnings, _SELF_REPORTED]}
    return Delivery(result=delivery.result.model_copy(update=added), prices=delivery.prices)


def _deliver(ttp: Ttp, job: Job, fit: sa.RowMapping, request: FitRequest, delivery: Delivery) -> None:
    with ttp.database.read() as connection:
        row = catalogue.row_by_id(connection, fit["attribute_set"])
    if row["link_changes"] is not None:
        delivery = _marked_as_self_reported(delivery)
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
        with ttp.database.read() as connection:
            fit = store.get_row(connection, job.id)
        request, delivery = _fit(ttp, job, fit)
        _deliver(ttp, job, fit, request, delivery)
    except UnavailableError as error:
        give_up(ttp, job, str(error))
    except ProblemError as error:
        columns = error.columns if isinstance(error, RefusedFitError) else []
        _fail(ttp, job, FitState(status="failed", error=str(error), error_columns=columns))
    else:
        log("fit ready", job=job.id, seconds=delivery.result.fit_seconds)
