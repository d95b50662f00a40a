"""An audit from the custodian's upload to the actuary's summary, on two files that differ in one person's number."""

from collections.abc import Callable

import numpy as np
import polars as pl
from scipy.stats import beta

from benchmarks.harness import as_parquet, running, show
from fairpremium import CustodianClient, InsurerClient
from ttp_service.release.accounting import DELTA

DRAWS, PEOPLE = 150, 2001
_SPEC = {"id": "id", "response": "claims", "family": "poisson", "features": ["zone"]}
_SENSITIVE = {"id": "id", "column": "income", "keep_probability": 1}
# The first band has half the people in one file, and a quarter in the other, if its edge is the exact median.
_THRESHOLD = 0.375
Upload = Callable[[CustodianClient, str, bytes], object]


def neighbours() -> tuple[bytes, bytes]:
    """The last person decides whether the median is 20,000 or 30,000."""
    others = np.repeat([10_000, 20_000, 30_000, 40_000], (PEOPLE - 1) // 4)
    first, second = (
        as_parquet(pl.DataFrame({"id": range(PEOPLE), "income": [*others, own]})) for own in (30_000, 20_000)
    )
    return first, second


def private_quantiles(custodian: CustodianClient, name: str, file: bytes) -> object:
    return custodian.upload(name, file, _SENSITIVE | {"quantiles": 2, "release_epsilon": 1})


def given_edges(custodian: CustodianClient, name: str, file: bytes) -> object:
    return custodian.upload(name, file, _SENSITIVE | {"edges": [25_000], "release_epsilon": 1})


def exact_quantiles(custodian: CustodianClient, name: str, file: bytes) -> object:
    """An exact set that is made private later keeps its edges."""
    custodian.upload(name, file, _SENSITIVE | {"quantiles": 2})
    return custodian.make_private(name, 1)


def first_shares(custodian: CustodianClient, actuary: InsurerClient, upload: Upload, draws: int) -> np.ndarray:
    """(files, draws): the first band's share, as the summary gives it."""
    generator = np.random.default_rng(0)
    book = {"id": range(PEOPLE), "zone": generator.choice(["a", "b"], PEOPLE), "claims": generator.poisson(0.5, PEOPLE)}
    portfolio, shares = actuary.upload(as_parquet(pl.DataFrame(book))).id, []
    for file in neighbours():
        for _ in range(draws):
            upload(custodian, "audited", file)
            summary = actuary.wait(actuary.fit(portfolio, "audited", _SPEC).id).summary
            assert summary is not None
            shares.append(next(iter(summary["pricing_distribution"].values())))
            custodian.delete("audited")
    return np.reshape(shares, (2, draws))


def lower_bound(shares: np.ndarray) -> float:
    """A 95% lower bound on ε that assumes no shape, from the better of two thresholds that are fixed beforehand."""
    draws, bounds = shares.shape[1], [0.0]
    for threshold in (_THRESHOLD, 0.5):
        above, below = (shares[0] > threshold).sum(), (shares[1] <= threshold).sum()
        for right, wrong in ((above, draws - below), (below, draws - above)):
            # Clopper–Pearson limits, which share the 5% among the eight of them.
            least = beta.ppf(0.05 / 8, right, draws - right + 1) if right else 0
            most = beta.ppf(1 - 0.05 / 8, wrong + 1, draws - wrong) if wrong < draws else 1
            bounds.append(float(np.log(max(least - DELTA, 1e-300) / most)))
    return max(bounds)


def main() -> None:
    uploads = {"Private quantiles": private_quantiles, "Given edges": given_edges, "Exact quantiles": exact_quantiles}
    with running() as (_, custodian, actuary):
        found = {name: first_shares(custodian, actuary, upload, DRAWS) for name, upload in uploads.items()}
    rows = (
        [
            name,
            *(f"{np.quantile(own, 0.05):.0%} to {np.quantile(own, 0.95):.0%}" for own in shares),
            f"{lower_bound(shares):.2f}",
        ]
        for name, shares in found.items()
    )
    show(
        ["Bands from", "First band's share, in one file", "In the other", "95% lower bound on ε"],
        rows,
        "The claim is 1",
    )
