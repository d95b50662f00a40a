"""The one public fact about a set that only its stored form has."""

from ttp_service.custody import store
from ttp_service.party import Ttp


def is_noise_known(ttp: Ttp, set_id: str) -> bool:
    with ttp.database.read() as connection:
        return store.load_in_stripes(ttp, connection, set_id).first_row().channel is not None
