"""The only way from a stored set to the code that reads S row by row."""

import sqlalchemy as sa

from ttp_service.custody import catalogue, store
from ttp_service.custody.attributes import AttributeSet
from ttp_service.exact.sharded import join_exact
from ttp_service.party import Ttp
from ttp_service.shards.hub import Hub


class NotExactError(Exception):
    """The set is private, so its values may not be read here."""


def _check_exact(connection: sa.Connection, set_id: str) -> None:
    if catalogue.row_by_id(connection, set_id)["release_epsilon"] is not None:
        raise NotExactError


def open_exact(ttp: Ttp, set_id: str) -> AttributeSet:
    with ttp.database.read() as connection:
        _check_exact(connection, set_id)
        return store.load(ttp, connection, set_id)


def deal_exact(ttp: Ttp, set_id: str, hub: Hub) -> None:
    with ttp.database.read() as connection:
        _check_exact(connection, set_id)
        hub.join(store.load_in_stripes(ttp, connection, set_id), join_exact)
