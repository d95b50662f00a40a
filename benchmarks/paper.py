"""Section 5 of "Discrimination-free insurance pricing with privatized sensitive attributes".

The figure is the test loss of μ(X̃, D) against the true attribute, over five 80/20 splits: for US health
the mean squared error of standardised charges, and for auto the cross-entropy.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, codes_of, own_group, privatized, public_book, show
from shared.errors import RefusedFitError
from ttp_service.exact.estimators.noise_rate import anchor_estimate, likelihood_estimate

SEEDS, KEEPS = 5, (0.8, 0.7, 0.6)
_TRANSFORMS = {"X": {"kind": "identity"}, "X̃": {"kind": "network", "send_factors": False}}


def _books() -> dict[str, tuple[pl.DataFrame, str, dict[str, Any]]]:
    health = public_book("us_health_insurance").with_columns(pl.col("charges") / pl.col("charges").std())
    auto = public_book("auto_insurance_kaggle").drop("ID", "RACE")
    # One postcode always claims, so with it as a level no unpenalised fit exists, even on true values.
    return {
        "US health": (health, "sex", {"response": "charges", "family": "gaussian"}),
        "auto": (auto.drop("POSTAL_CODE"), "GENDER", {"response": "OUTCOME", "family": "bernoulli"}),
    }


def _one_split(frame: pl.DataFrame, column: str, spec: dict[str, Any], seed: int) -> dict[str, float]:
    frame = frame.sample(fraction=1, shuffle=True, seed=seed)
    test, whole = frame.head(frame.height // 5), frame.tail(-(frame.height // 5))
    y, found = test[spec["response"]].to_numpy(), {}
    for size, train in (("full", whole), ("half", whole.head(whole.height // 2))):
        prepared, true = Prepared.of(train, {**spec, "seed": seed}), codes_of(train[column])
        design = prepared.design(test)

        def loss(
            reported: Any,
            keep: float,
            estimator: str = "corrected-risk",
            prepared: Any = prepared,
            design: Any = design,
        ) -> float:
            try:
                heads = prepared.estimate(reported, min(max(keep, 0.51), 1), estimator=estimator).heads
            except RefusedFitError:
                return np.nan
            deviance = prepared.request.loss_family.deviance(
                y, np.ones(len(y)), own_group(heads.prices(design), codes_of(test[column]))
            )
            return float(deviance.mean()) / (2 if spec["family"] == "bernoulli" else 1)

        found[f"True attribute, {size} data"] = loss(true, 1)
        for keep in KEEPS:
            reported = privatized(true, keep, seed)
            found[f"π = {keep}, known, {size} data"] = loss(reported, keep)
            if size == "half":
                continue
            sample = prepared.sample(reported)
            for groups in (1, 2, 4):
                estimate = anchor_estimate(sample, groups, np.random.default_rng(seed))
                found[f"π = {keep}, anchor, n₁ = {groups}"] = loss(reported, estimate)
                found[f"π̂ at π = {keep}, n₁ = {groups}"] = estimate
            for sign, factor in (("−", 0.85), ("+", 1.15)):
                found[f"π = {keep}, misjudged by {sign}15%"] = loss(reported, keep * factor)
            found[f"π = {keep}, known, posterior-mean"] = loss(reported, keep, "posterior-mean")
            guess = likelihood_estimate(sample).keep_probability
            found[f"π = {keep}, likelihood, posterior-mean"] = loss(reported, guess, "posterior-mean")
    return found


def _mean(values: list[float]) -> str:
    failed = int(np.isnan(values).sum())
    return (
        "no minimum" if failed == len(values) else f"{np.nanmean(values):.4f}" + (f" ({failed} fail)" if failed else "")
    )


def main() -> None:
    results: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, (frame, column, spec) in _books().items():
        features = [each for each in frame.columns if each not in (column, spec["response"])]
        for label, transform in _TRANSFORMS.items():
            for seed in range(SEEDS):
                for case, value in _one_split(
                    frame, column, {**spec, "features": features, "transform": transform}, seed
                ).items():
                    results[case][f"{name}, {label}"].append(value)
    order = sorted(
        results,
        key=lambda case: (
            case.startswith("π̂"),
            not case.startswith("True"),
            -float(case.partition("π = ")[2][:3] or 0),
        ),
    )
    show(["Case", *results[order[0]]], ([case, *map(_mean, results[case].values())] for case in order))
