"""Opens a private set for one fit."""

import sqlalchemy as sa

from shared.messages import FitRequest
from ttp_service.custody import store
from ttp_service.party import Ttp
from ttp_service.release.ledger import StoredAccount
from ttp_service.release.measure import PaidNoising, PrivateSet
from ttp_service.release.sharded import hub_answers, join_private
from ttp_service.shards.hub import Answers, Hub


def open_private(ttp: Ttp, row: sa.RowMapping, request: FitRequest, account: StoredAccount) -> PrivateSet:
    with ttp.database.read() as connection:
        stored = store.load(ttp, connection, row["id"])
    account.state = stored.state
    return PrivateSet.of(stored, request, PaidNoising(account, ttp.settings.study_seed))


def deal_private(ttp: Ttp, row: sa.RowMapping, account: StoredAccount, hub: Hub) -> Answers:
    with ttp.database.read() as connection:
        stored = store.load_in_stripes(ttp, connection, row["id"])
        account.state = stored.first_row().state
        hub.join(stored, join_private)
    return hub_answers(PaidNoising(account, ttp.settings.study_seed))
