"""A portfolio's pseudonyms are made once, and stored and deleted with it."""

import hashlib

import numpy as np
import polars as pl

from insurer_service.party import Insurer
from insurer_service.schema import portfolios
from shared.records import Octets
from shared.security.pseudonyms import SIZE, pseudonymise


def pseudonyms_of(insurer: Insurer, portfolio: str, ids: pl.Series) -> Octets:
    """Other ids, or another linkage key, replace what is stored."""
    linkage_key, name = insurer.invitation().linkage_key, f"portfolios/{portfolio}/pseudonyms"
    digest = hashlib.blake2s(ids.hash().to_numpy().data, key=linkage_key).hexdigest()
    with insurer.database.read() as connection:
        if stored := insurer.blobs.find(connection, f"{name}/{digest}"):
            return np.frombuffer(stored, np.uint8).reshape(-1, SIZE)
    made = pseudonymise(ids, linkage_key)
    with insurer.database.write() as connection:
        if connection.execute(portfolios.select().where(portfolios.c.id == portfolio).with_for_update()).first():
            insurer.blobs.delete(connection, name)
            insurer.blobs.put(connection, f"{name}/{digest}", made.reshape(-1).data)
    return made
