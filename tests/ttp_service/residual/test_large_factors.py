"""A fit that eliminates a large factor's levels, against the same fit with ordinary matrices."""

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import Prepared, privatized
from benchmarks.territories import SPEC, StateBook
from insurer_service.pricing.intervals import price_intervals
from shared.design import partition
from shared.errors import InputError

BOOK = StateBook.simulate("simulated 300", 30_000, 0, 1.3, groups=3)
FRAME = BOOK.frame.with_columns(
    power=np.random.default_rng(0).normal(size=30_000), own=BOOK.unaware, years=pl.col("age") * 10 + 20
)
CASES = {
    "a number": {"features": [*SPEC["features"], "power"], "transform": {"kind": "identity"}},
    "a base price": {"base_price": "own"},
    "monotone": {
        "features": ["zip", "years"],
        "categorical": ["zip"],
        "transform": {"monotone": {"years": "increasing"}},
    },
    "posterior-mean": {"fit": {"estimator": "posterior-mean"}},
}


@pytest.mark.parametrize(
    "case", ["a number", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]
)
def test_the_prices_and_their_errors_are_those_of_ordinary_matrices(case, monkeypatch):
    def fit():
        prepared = Prepared.of(FRAME, SPEC | CASES[case])
        priced = prepared.priced(privatized(BOOK.true, 0.8, 0, missing=0.2), 0.8)
        return prepared.request.design.large_factor, priced, price_intervals(priced)["standard_error"].to_numpy()

    large_factor, eliminated, errors = fit()
    monkeypatch.setattr(partition, "LARGE_FACTOR", 10**9)
    no_factor, ordinary, ordinary_errors = fit()
    assert (large_factor, no_factor) == (0, None)
    np.testing.assert_allclose(eliminated.best_estimates, ordinary.best_estimates, rtol=1e-5)
    assert np.mean(errors) == pytest.approx(np.mean(ordinary_errors), rel=0.06)


def test_a_factor_past_the_limit_is_refused_with_a_remedy():
    frame = pl.DataFrame({"code": np.arange(50_001), "claims": np.arange(50_001) % 2})
    spec = {"response": "claims", "family": "poisson", "features": ["code"], "categorical": ["code"]}
    with pytest.raises(InputError, match=r"50,001 levels .* the limit is 50,000. Raise transform.min_level_people"):
        Prepared.of(frame, spec | {"transform": {"min_level_people": 1}})


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [None, 1.0])
def test_fifty_thousand_levels_give_the_groups_ratio(epsilon):
    rows = 750_000
    generator, code = np.random.default_rng(0), np.arange(rows) % 50_000
    true = (generator.random(rows) < 0.4).astype(int)
    frame = pl.DataFrame({"code": code, "claims": generator.poisson(0.5 * 1.3**true)})
    spec = {"response": "claims", "family": "poisson", "features": ["code"], "categorical": ["code"]}
    prepared = Prepared.of(frame, spec | {"transform": {"min_level_people": 15}})
    assert prepared.request.design.sizes == [50_000]
    best_estimates = prepared.priced(true, 1, epsilon=epsilon).best_estimates
    assert np.mean(best_estimates[1] / best_estimates[0]) == pytest.approx(1.3, abs=0.02 if epsilon is None else 0.12)
