"""The public facts about a set that only its stored form has."""

import sqlalchemy as sa

from shared.tables.text import find_level
from ttp_service.custody import privacy, store
from ttp_service.party import Ttp


def is_noise_known(ttp: Ttp, set_id: str) -> bool:
    with ttp.database.read() as connection:
        return store.load_outline(ttp, connection, set_id).channel is not None


def cautions_for(ttp: Ttp, row: sa.RowMapping) -> list[str]:
    """What a fit's readers are told of a private set whose promise is weak."""
    with ttp.database.read() as connection:
        outline = store.load_outline(ttp, connection, row["id"])
    return privacy.weak_promise(outline, row["release_epsilon"])


def has_level(ttp: Ttp, connection: sa.Connection, row: sa.RowMapping, level: str) -> bool:
    """Whether a fit on this set would name such a level."""
    outline = store.load_outline(ttp, connection, row["id"])
    levels = outline.levels if row["release_epsilon"] is None else outline.private_levels
    return find_level(level, levels) is not None


def is_from_names(ttp: Ttp, connection: sa.Connection, row: sa.RowMapping) -> bool:
    return store.load_outline(ttp, connection, row["id"]).attributes[0].names is not None
