"""Boosted heads on the standard freMTPL2 split, and the correction of three base prices on the health book."""

import numpy as np
import polars as pl

from benchmarks import books
from benchmarks.harness import Prepared, as_table, kl, privatized, seconds, show
from fairpremium.books import health_book
from insurer_service.pricing.price_list import price_list
from shared.solver.families import Family

DRAWS = 8


def _test_deviances() -> None:
    learning, test = books.french_split()
    y, v = test["claims"].to_numpy().astype(float), test["Exposure"].to_numpy()

    def deviance(prices: np.ndarray) -> str:
        return f"{100 * Family('poisson').deviance(y, v, prices).mean():.3f}"

    rows = [
        ["One flat rate", "–", deviance(np.full(len(y), learning["claims"].sum() / learning["Exposure"].sum())), "–"]
    ]
    reported = privatized(np.random.default_rng(0).integers(0, 2, learning.height), 0.8, 0)
    spec = {
        "id": "id",
        "response": "claims",
        "exposure": "Exposure",
        "family": "poisson",
        "features": books.FRENCH_FACTORS,
    }
    for heads in ("linear", "boosted"):
        found = []
        time = seconds(
            lambda h=heads, f=found: f.append(Prepared.of(learning, spec | {"fit": {"heads": h}}).priced(reported, 0.8))
        )
        prices = price_list(found[0].rating, as_table(test), None)
        deviances = [deviance(prices[name].to_numpy()) for name in ("unaware_price", "fair_price")]
        rows.append([f"{heads.capitalize()} heads", *deviances, f"{time:.0f} s"])
    show(["Model", "Unaware price", "Fair price", "Time"], rows, "Mean Poisson deviance of a test policy, ×100")


def _base_prices() -> None:
    scores: dict[str, list[list[float]]] = {}
    for seed in range(DRAWS):
        book = books.health(seed)
        own = {heads: Prepared.of(book.frame, book.spec | {"fit": {"heads": heads}}) for heads in ("boosted", "linear")}
        bases = {
            "The true unaware price": health_book(seed=seed).unaware,
            "Boosted trees": own["boosted"].request.premiums[0],
            "A GLM without interactions": own["linear"].request.premiums[0],
        }
        for name, base in bases.items():
            prepared = Prepared.of(book.frame.with_columns(base=pl.Series(base)), book.spec | {"base_price": "base"})
            priced = prepared.priced(privatized(book.true, 0.8, seed), 0.8, seed)
            power = priced.rating.parts[0].split.power
            scores.setdefault(name, []).append([kl(book.fair, base), kl(book.fair, priced.fair), power])
    rows = ([name, *(f"{mean:.2f}" for mean in np.mean(found, axis=0))] for name, found in scores.items())
    show(["Base price", "As it is", "Corrected", "λ"], rows, "KL ×10⁻³ to the true h*")


def main() -> None:
    _base_prices()
    _test_deviances()
