"""Opens a private set for one fit."""

import sqlalchemy as sa

from shared.messages import FitRequest
from ttp_service.custody import store
from ttp_service.party import Ttp
from ttp_service.release.ledger import StoredAccount
from ttp_service.release.measure import PrivateSet


def open_private(ttp: Ttp, row: sa.RowMapping, request: FitRequest, account: StoredAccount) -> PrivateSet:
    with ttp.database.read() as connection:
        stored = store.load(ttp, connection, row["id"])
    return PrivateSet.of(stored, request, account, ttp.settings.study_seed)
