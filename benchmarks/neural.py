"""Neural heads on the health book with raw age, and how much they remember of S."""

import time
from dataclasses import replace

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks import books
from benchmarks.harness import Prepared, codes_of, kl, own_group, privatized, public_book, show

DRAWS = 5
_VARIANTS = {
    "multi-output": {"heads": "multi-output"},
    "multi-task (20)": {"heads": "multi-task"},
    "multi-task (21)": {"heads": "multi-task", "unaware_target": "unaware-price"},
}


def _accuracy() -> None:
    draws = [books.health(seed) for seed in range(DRAWS)]
    spec = {**draws[0].spec, "transform": {"kind": "identity"}, "fit": {"heads": "multi-task"}}
    prepared = [Prepared.of(book.frame, spec) for book in draws]
    cases = {
        "No noise": (1, 0, 0),
        "70% missing": (1, 0.7, 0.7),
        "90% and 70% missing": (1, 0.9, 0.7),
        "π = 0.8": (0.8, 0, 0),
    }
    rows, slowest = [], 0.0
    for name, options in _VARIANTS.items():
        row = [name]
        for keep, among_young_smokers, elsewhere in cases.values():
            scores = []
            for seed, book in enumerate(draws):
                young_smoker = ((book.frame["age"] <= 45) & (book.frame["smoker"] == "yes")).to_numpy()
                reported = privatized(book.true, keep, seed, np.where(young_smoker, among_young_smokers, elsewhere))
                started, fit = time.perf_counter(), prepared[seed].estimate(reported, keep, **options)
                prices = fit.cell_prices[:, fit.sample.cell]
                slowest = max(slowest, time.perf_counter() - started)
                scores.append(
                    [
                        kl(own_group(book.best_estimates, book.true), own_group(prices, book.true)),
                        kl(book.fair, fit.shares @ prices),
                    ]
                )
            row.append("{:.3f} ({:.3f})".format(*np.mean(scores, axis=0)))
        rows.append(row)
    plain = []
    for book in draws:
        # The insurer's unaware network, given the attribute as one more factor.
        network = Prepared.of(book.frame, {**spec, "features": ["age", "smoker", "sex"]})
        prices = np.array(
            [
                network.draft.unaware.prices(network.design(book.frame.with_columns(sex=pl.lit(sex))))[0]
                for sex in ("female", "male")
            ]
        )
        fair = np.bincount(book.true) / len(book.true) @ prices
        plain.append([kl(own_group(book.best_estimates, book.true), own_group(prices, book.true)), kl(book.fair, fair)])
    rows.append(["Plain network with D as an input", "{:.3f} ({:.3f})".format(*np.mean(plain, axis=0)), "–", "–", "–"])
    show(["Heads", *cases], rows, "KL ×10⁻³ to the true μ (and to the true h*)")
    print(f"\nSlowest fit, with its averaging: {slowest:.1f} s")


def _memory() -> None:
    """The guess for a row is the level whose head explains its claims better."""
    belgian = public_book("beMTPL97")
    spec = {"response": "nclaims", "exposure": "expo", "family": "poisson", "transform": {"kind": "identity"}}
    spec["features"] = ["coverage", "fuel", "use", "ageph", "bm", "power", "agec", "long", "lat"]
    rows = []
    for size in (2_000, 20_000):
        gains: dict[str, list[list[float]]] = {}
        for seed in range(DRAWS):
            frame = belgian.sample(size + 60_000, shuffle=True, seed=seed)
            reported, prepared = privatized(codes_of(frame["sex"]), 0.8, seed), Prepared.of(frame.head(size), spec)
            design, y, v = prepared.design(frame), frame["nclaims"].to_numpy(), frame["expo"].to_numpy()
            for heads in ("linear", "multi-output", "multi-task"):
                fit = replace(prepared.estimate(reported[:size], 0.8, heads=heads), seed=seed)
                losses = fit.sample.family.loss(y, v, fit.heads.prices(design))
                guess = losses[0] - losses[1]
                gains.setdefault(heads, []).append(
                    [roc_auc_score(reported[part], guess[part]) for part in (slice(size), slice(size, None))]
                )
        rows += [
            [f"{size:,}", heads, *(f"{auc:.3f}" for auc in np.mean(found, axis=0))] for heads, found in gains.items()
        ]
    show(["Training rows", "Heads", "AUC for S, training rows", "AUC for S, fresh rows"], rows)


def main() -> None:
    _accuracy()
    _memory()
