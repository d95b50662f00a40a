import numpy as np
import polars as pl
import pytest

from benchmarks.harness import Prepared, codes_of
from insurer_service.quotes.quoting import quote
from insurer_service.quotes.single import SinglePricer
from tests.system import SPEC, small_book

NUMBERS = {"transform": {"kind": "identity"}}
SPECS = {
    "bands": {},
    "numbers": NUMBERS | {"offset": "tariff"},
    "control": {"features": ["age"], "controls": ["region"]},
    "gaussian": NUMBERS | {"family": "gaussian", "response": "amount"},
    "bernoulli": {"family": "bernoulli", "response": "any", "exposure": None},
    "base price": NUMBERS | {"base_price": "tariff"},
    "boosted": NUMBERS | {"fit": {"heads": "boosted"}, "offset": "tariff"},
}


@pytest.mark.parametrize("name", SPECS)
def test_one_policy_has_its_price_in_a_batch_to_the_last_digit(name):
    book = small_book(8000).with_columns(
        age=pl.when(pl.int_range(pl.len()) % 9 > 0).then("age"),
        claims=pl.col("claims") * (1 + (pl.col("age") % 40 < 15)),
        any=(pl.col("claims") > 0).cast(int),
        tariff=0.4 + pl.col("age") / 200,
    )
    rating = Prepared.of(book, SPEC | SPECS[name]).priced(codes_of(book["sex"]), 1).rating
    if split := rating.parts[0].split:
        assert name == "base price" or rating.parts[0].trees
        part = rating.parts[0].model_copy(update={"split": split.model_copy(update={"power": 0.37})})
        rating = rating.model_copy(update={"parts": [part]})
    policies, single = book.head(300).to_dicts(), SinglePricer(rating)
    assert list(map(single, policies)) == [each["fair_price"] for each in quote(rating, policies)]
    assert [single(each) for each in ({}, policies[1] | {"age": "old"})] == [None, None]
    if name == "numbers":
        assert single(policies[1] | {"age": -1e9}) is None
        assert np.isfinite(single(policies[1] | {"age": 500}))
