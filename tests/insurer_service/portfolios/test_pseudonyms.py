import numpy as np
import polars as pl
import sqlalchemy as sa

from insurer_service.portfolios import pseudonyms
from shared.security.pseudonyms import pseudonymise
from shared.storage.blobs import under


def test_pseudonyms_are_made_once_for_the_same_ids_and_go_with_the_portfolio(system, book, monkeypatch):
    insurer, portfolio, made = system.insurer, system.portfolio(book), []
    monkeypatch.setattr(pseudonyms, "pseudonymise", lambda *given: made.append(1) or pseudonymise(*given))

    def stored():
        with insurer.database.read() as connection:
            return connection.scalar(sa.select(sa.func.count()).where(under(f"portfolios/{portfolio}")))

    for ids, count in ((book["id"], 1), (pl.Series(book["id"].to_list()), 1), (book["id"].reverse(), 2)):
        found = pseudonyms.pseudonyms_of(insurer, portfolio, ids)
        np.testing.assert_array_equal(found, pseudonymise(ids, insurer.invitation().linkage_key))
        assert (len(made), stored()) == (count, 1)
    system.http("insurer", "actuary").delete(f"/v1/portfolios/{portfolio}").raise_for_status()
    assert stored() == 0
    pseudonyms.pseudonyms_of(insurer, portfolio, book["id"])
    assert stored() == 0
