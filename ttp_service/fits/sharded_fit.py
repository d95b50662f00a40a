"""A fit whose rows live on the cluster's workers alone."""

from functools import partial

import sqlalchemy as sa

from shared.messages import Delivery, FitRequest
from shared.options import check_can_be_private
from shared.parallel.peers import Peers
from shared.serving.logs import log
from shared.storage.jobs import Job
from ttp_service.custody.public_facts import is_noise_known
from ttp_service.exact.opening import NotExactError, deal_exact
from ttp_service.exact.sharded import exact_work
from ttp_service.fits import store
from ttp_service.fits.cluster import ATTEMPTS, connected, keep_failing, shard_starter
from ttp_service.fits.cluster_watch import LostWorkerError
from ttp_service.fits.stored_request import request_in_stripes
from ttp_service.party import Ttp
from ttp_service.release.ledger import StoredAccount
from ttp_service.release.measure import PrivateSet
from ttp_service.release.opening import deal_private
from ttp_service.residual.private_fit import fit_private
from ttp_service.shards.hub import Hub, Starter


def private_work(
    min_people: int, request: FitRequest, opened: PrivateSet, peers: Peers, *, within_levels: bool = True
) -> Delivery:
    known = opened.person, opened.levels, opened.channel, opened.measure
    return fit_private(request, *known, min_people, peers=peers, within_levels=within_levels)


def _attempt(ttp: Ttp, job: Job, fit: sa.RowMapping, start: Starter) -> tuple[FitRequest, Delivery] | None:
    row = store.set_of(ttp, fit)
    with ttp.database.read() as connection:
        packed = request_in_stripes(ttp, connection, fit)
        request = packed.first_row()
        if request.options.estimator != "residual" or request.parity or not is_noise_known(ttp, row["id"]):
            return None
        hub = Hub(packed, start)
    if row["release_epsilon"] is None:
        deal_exact(ttp, row["id"], hub)
        return request, hub.fit(exact_work(ttp.settings, store.secret_seed(ttp, fit)))
    check_can_be_private(request.options, has_parity=False)
    account = StoredAccount(ttp, row, job, fit["sha256"], request)
    answers = deal_private(ttp, row, account, hub)
    work = partial(private_work, ttp.settings.min_people, within_levels=account.within_levels)
    return request, account.delivered(partial(hub.fit, work, answers))


def fit_in_shards(ttp: Ttp, job: Job, fit: sa.RowMapping) -> tuple[FitRequest, Delivery] | None:
    """The request's first row, and the delivery. None if the fit reads S row by row, or must estimate the noise."""
    cause = ""
    with connected(ttp.settings) as cluster:
        for _ in range(ATTEMPTS):
            try:
                return _attempt(ttp, job, fit, shard_starter(cluster))
            except LostWorkerError as error:
                # It took its rows with it. Noise that was drawn is in the ledger, so the next attempt spends nothing.
                cause = str(error)
                log("fit lost a worker", job=fit["key"], cause=cause)
            except NotExactError:
                log("fit's set became private", job=fit["key"])
    raise keep_failing(cause)
