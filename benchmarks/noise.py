"""Estimating an unknown keep probability."""

import numpy as np

from benchmarks import books
from benchmarks.harness import Prepared, privatized, show
from ttp_service.exact.estimators.noise_rate import anchor_estimate, likelihood_estimate

DRAWS = 10


def main() -> None:
    makers = {f"Slope {slope}": lambda seed, slope=slope: books.anchored(seed, slope=slope) for slope in (1, 3, 6)}
    rows = []
    for name, make in {**makers, "Health book": books.health}.items():
        draws = [(book, Prepared.of(book.frame, book.spec)) for book in map(make, range(DRAWS))]
        for keep in (0.7, 0.8, 0.9):
            samples = [
                prepared.sample(privatized(book.true, keep, seed)) for seed, (book, prepared) in enumerate(draws)
            ]
            found = [likelihood_estimate(sample) for sample in samples]
            anchor = max(abs(anchor_estimate(sample, 4, np.random.default_rng(0)) - keep) for sample in samples)
            worst = max(abs(each.keep_probability - keep) for each in found)
            counts = (sum(each.identified for each in found), sum(each.low <= keep <= each.high for each in found))
            rows.append([name, keep, f"{worst:.3f}", f"{anchor:.3f}", *counts])
    show(
        ["Book", "π", "Worst miss, likelihood", "Worst miss, anchor", f"Identified, of {DRAWS}", "Interval holds π"],
        rows,
    )
