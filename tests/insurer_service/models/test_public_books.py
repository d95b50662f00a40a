"""Every public book fits with the default guards, heavy tails included."""

import numpy as np
import pytest

from benchmarks import books
from tests.public_data import BOOKS, data_file
from tests.system import warned

CASES = [
    *((name, "bins") for name in BOOKS),
    ("belgian counts", "identity"),
    ("belgian counts", "network"),
    ("us health", "network"),
]


@pytest.mark.parametrize(("name", "kind"), CASES)
@pytest.mark.slow
def test_a_public_book_is_priced(system, name, kind):
    file, column, spec = BOOKS[name]
    stored = system.custodian.upload(
        f"{name} {kind}".replace(" ", "-"),
        data_file(file),
        {"id": spec.get("id"), "column": column, "keep_probability": 0.8},
    )
    portfolio = system.actuary.upload(data_file(file))
    model = system.ready(system.actuary.fit(portfolio.id, stored.name, spec | {"transform": {"kind": kind}}))
    prices, balance = system.prices(model).drop("id").to_numpy(), model.summary["balance"]
    assert prices.shape == (portfolio.rows, 7 if column == "RACE" else 4)
    assert np.isfinite(prices).all()
    assert prices.min() > 0 or spec["family"] == "gaussian"
    assert balance["premium_after"] == pytest.approx(balance["claims"], rel=0.1)
    assert warned(model, "Poor overlap") == (name == "messy car")
    assert b"By group" in system.actuary.report(model.id)


@pytest.mark.slow
def test_the_french_book_is_priced(system):
    data_file("freMTPL2freq.csv.gz")
    book = books.french().rename({"group": "sex"})
    balance = system.fit(book, system.attributes(book, keep_probability=0.8).name, **books.FRENCH_SPEC).summary[
        "balance"
    ]
    assert balance["premium_after"] == pytest.approx(book["ClaimNb"].sum(), rel=0.01)
