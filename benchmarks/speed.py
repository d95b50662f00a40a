"""Each estimator on freMTPL2freq, side by side with glum and insurance-fairness. Medians of five."""

import warnings
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from insurance_fairness import PrivatizedFairPricer

from benchmarks.books import FRENCH_LEVELS, FRENCH_NUMBERS, FRENCH_SPEC, french
from benchmarks.harness import ROUNDS, codes_of, load, privatized, public_book, running, seconds, show, time_model
from benchmarks.ready import glum_factors, glum_fits

ESTIMATORS = ("residual", "corrected-risk", "posterior-mean")


def _rivals(frame: pl.DataFrame) -> dict[str, Any]:
    reported = privatized(codes_of(frame["group"]), 0.8, 0)
    exposure = frame["Exposure"].to_numpy()
    rate = frame["ClaimNb"].to_numpy() / exposure
    factors = glum_factors(frame)
    dense = pd.get_dummies(factors, drop_first=True).to_numpy(float)
    raw = np.hstack(
        [pd.get_dummies(factors[FRENCH_LEVELS], drop_first=True).to_numpy(float), frame[FRENCH_NUMBERS].to_numpy()]
    )
    print(f"{frame.height:,} rows, {len(np.unique(dense, axis=0)):,} distinct, {dense.shape[1]} columns")

    pricer = PrivatizedFairPricer(pi=0.8, reference_distribution="empirical")
    warnings.filterwarnings("ignore", module="insurance_fairness|sklearn")
    return {
        "glum's two fits": glum_fits(frame),
        "insurance-fairness, on the columns that we get": lambda: pricer.fit(raw, rate, reported, exposure),
        "insurance-fairness, on standardised columns": lambda: pricer.fit(dense, rate, reported, exposure),
    }


def main() -> None:
    frame = french()
    rivals, times = _rivals(frame), dict[str, list[Any]]()
    belgian = {"id": "id", "response": "nclaims", "exposure": "expo", "family": "poisson", "categorical": ["postcode"]}
    belgian["features"] = ["coverage", "fuel", "use", "ageph", "bm", "power", "agec", "postcode"]
    with running() as (_, custodian, actuary):
        books = {"two": (frame, "group"), "five": (french(5), "group"), "postcodes": (public_book("beMTPL97"), "sex")}
        portfolios = {name: load(custodian, actuary, name, *book, keep_probability=0.8) for name, book in books.items()}
        cases = {estimator: ("two", {**FRENCH_SPEC, "fit": {"estimator": estimator}}) for estimator in ESTIMATORS}
        cases |= {f"K = 5, {e}": ("five", {**FRENCH_SPEC, "fit": {"estimator": e}}) for e in ESTIMATORS}
        cases["beMTPL97 with 583 postcodes, residual"] = ("postcodes", belgian)
        for _ in range(ROUNDS):
            for name, work in rivals.items():
                times.setdefault(name, []).append(seconds(work))
            for label, (name, spec) in cases.items():
                times.setdefault(label, []).append(time_model(actuary, portfolios[name], name, spec))
    glum, rival, helped = (median(times[name]) for name in rivals)
    show(["Baseline", "Time"], ([name, f"{median(times[name]):.2f} s"] for name in rivals))
    medians = {label: np.median(times[label], axis=0) for label in cases}
    show(
        ["Case", "TTP fit", "÷ glum", "Request to ready", "÷ insurance-fairness (standardised)"],
        (
            [
                label,
                f"{fit:.2f} s",
                f"{fit / glum:.2f}",
                f"{whole:.2f} s",
                f"{whole / rival:.2f} ({whole / helped:.2f})",
            ]
            for label, (fit, whole) in medians.items()
        ),
    )
