"""Books with known truth, and the speed benchmark's book."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import codes_of, public_book
from fairpremium.books import HEALTH_EDGES, health_book
from shared.records import Floats, Indices


@dataclass(frozen=True)
class Simulated:
    frame: pl.DataFrame
    spec: dict[str, Any]
    true: Indices
    best_estimates: Floats
    fair: Floats


def health(seed: int, rows: int = 100_000, *, overdispersed: bool = False) -> Simulated:
    book = health_book(rows, seed, overdispersed=overdispersed)
    spec = {"id": "id", "response": "claims", "family": "poisson", "features": ["age", "smoker"]}
    spec |= {"transform": {"edges": {"age": HEALTH_EDGES}}}
    return Simulated(book.policies, spec, codes_of(book.policies["sex"]), book.best_estimates, book.fair)


def _simulate(generator: np.random.Generator, factors: dict[str, Any], groups: Floats, rates: Floats) -> Simulated:
    rows = groups.shape[1]
    true = (generator.random(rows) > np.cumsum(groups, axis=0)[:-1]).sum(axis=0)
    claims = generator.poisson(rates[true, np.arange(rows)])
    frame = pl.DataFrame({"id": np.arange(rows), **factors, "group": np.array(list("abcde"))[true], "claims": claims})
    spec = {
        "id": "id",
        "response": "claims",
        "family": "poisson",
        "features": list(factors),
        "transform": {"kind": "identity"},
    }
    return Simulated(frame, spec, true, rates, groups.mean(axis=1) @ rates)


def _two_groups(logit: Floats) -> Floats:
    second = 1 / (1 + np.exp(-logit))
    return np.array([1 - second, second])


def three_groups(seed: int, rows: int = 100_000) -> Simulated:
    """Shares of about 60%, 30% and 10%, which a number and a region proxy. The heads are log-linear."""
    generator = np.random.default_rng(seed)
    x, region = generator.normal(size=rows), generator.integers(0, 4, rows)
    odds = np.exp([np.zeros(rows), -1.1 + 0.8 * x + 0.9 * (region == 1), -2.3 - 0.6 * x + 1.2 * (region == 2)])
    rates = 0.3 * np.exp(np.array([0, 0.3, -0.3])[:, None] + np.outer([0.2, 0.1, 0.3], x) + 0.1 * region)
    return _simulate(generator, {"x": x, "region": np.array(list("nesw"))[region]}, odds / odds.sum(axis=0), rates)


def bent(seed: int, rows: int = 100_000, *, interaction: bool = False) -> Simulated:
    """The logit of P(D given X) is a parabola in x, or depends on the product of x and z."""
    generator = np.random.default_rng(seed)
    x, z = generator.normal(size=(2, rows))
    logit = 2.5 * x * z + 0.5 * x if interaction else 1.5 * (x**2 - 1) + 0.8 * x
    rates = 0.3 * np.exp(np.array([0, 0.4])[:, None] + np.outer([0.2, 0.05], x) + 0.1 * z)
    return _simulate(generator, {"x": x, "z": z}, _two_groups(logit), rates)


def anchored(seed: int, rows: int = 50_000, slope: float = 3) -> Simulated:
    """Four normal factors and a logistic P(D given X). From a slope of about 3 there are near-anchors."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(4, rows))
    rates = 0.3 * np.exp(np.array([0, 0.3])[:, None] + 0.2 * x[0] - 0.1 * x[1])
    return _simulate(generator, {f"x{i}": x[i] for i in range(4)}, _two_groups(slope * x.sum(axis=0) / 2), rates)


FRENCH_LEVELS = ["Area", "VehPower", "VehAge", "DrivAge", "VehBrand", "VehGas", "Region"]
FRENCH_NUMBERS = ["BonusMalus", "Density"]
FRENCH_SPEC = {
    "id": "id",
    "response": "ClaimNb",
    "exposure": "Exposure",
    "family": "poisson",
    "features": [*FRENCH_LEVELS, *FRENCH_NUMBERS],
    "categorical": FRENCH_LEVELS,
    "transform": {"kind": "identity"},
}


def french(levels: int = 2, copies: int = 1) -> pl.DataFrame:
    """freMTPL2freq in its usual 52-column coding, with a simulated `group` that the factors proxy."""
    generator = np.random.default_rng(0)
    frame = pl.concat([public_book("freMTPL2freq")] * copies).drop("IDpol").with_row_index("id")
    # Each copy gets densities of its own, so that distinct rows grow with the book.
    copy = pl.col("id") // (frame.height // copies)
    frame = frame.with_columns(
        pl.col("VehPower").clip(upper_bound=9),
        pl.sum_horizontal(pl.col("VehAge") >= edge for edge in (1, 11)).alias("VehAge"),
        pl.sum_horizontal(pl.col("DrivAge") >= edge for edge in (21, 26, 31, 41, 51, 71)).alias("DrivAge"),
        pl.col("BonusMalus").clip(upper_bound=150),
        (pl.col("Density").log() + copy / 1000).round(6),
    )
    lean = frame.select(0.3 * (pl.col("VehPower") - 6) + 0.5 * (pl.col("VehGas") == "Diesel")).to_series().to_numpy()
    utility = np.outer(np.linspace(0, 1, levels), lean) + generator.gumbel(size=(levels, frame.height))
    return frame.with_columns(group=np.array(list("abcde"))[utility.argmax(axis=0)])


FRENCH_FACTORS = ["Area", "VehPower", "VehAge", "DrivAge", "BonusMalus", "VehBrand", "VehGas", "Density", "Region"]


def french_split() -> tuple[pl.DataFrame, pl.DataFrame]:
    """The learning and the test policies of Wüthrich and Merz's split of freMTPL2."""
    counts = public_book("freMTPL2sev").group_by(pl.col("IDpol").cast(pl.Int64)).len("claims")
    frame = public_book("freMTPL2freq").with_columns(pl.col("IDpol").cast(pl.Int64), pl.col("Exposure").clip(0, 1))
    frame = frame.join(counts, "IDpol", "left", maintain_order="left").with_columns(pl.col("claims").fill_null(0))
    frame = frame.filter(pl.col("claims") <= 5).rename({"IDpol": "id"})
    tested = pl.col("id").is_in(public_book("freMTPL2_test_ids")["IDpol"].cast(pl.Int64).implode())
    return frame.filter(~tested), frame.filter(tested)
