"""The only way from a stored set to the code that reads S row by row."""

from ttp_service.custody import catalogue, store
from ttp_service.custody.attributes import AttributeSet
from ttp_service.party import Ttp


class NotExactError(Exception):
    """The set is private, so its values may not be read here."""


def open_exact(ttp: Ttp, set_id: str) -> AttributeSet:
    with ttp.database.read() as connection:
        if catalogue.row_by_id(connection, set_id)["release_epsilon"] is not None:
            raise NotExactError
        return store.load(ttp, connection, set_id)
