"""Parity pricing on pg15training, claim or no claim: trained on S at π = 0.8, judged on the true gender."""

from collections import defaultdict

import numpy as np
import polars as pl
from fairlearn.metrics import demographic_parity_ratio
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.harness import Prepared, codes_of, privatized, public_book, show
from shared.options import ParityOptions
from ttp_service.exact.estimators.parity import fit_parity
from ttp_service.exact.statistics.parity_metrics import measure_parity

SPLITS, STRENGTHS = 5, [0, 0.3, 2, 10]
_ENCODERS = {"car": ["Type", "Category", "Group1", "Value"], "geography": ["Density", "Group2"]}
_SPEC = {
    "id": "PolNum",
    "response": "claim",
    "family": "bernoulli",
    "features": [
        "Occupation",
        "Age",
        "Bonus",
        "Poldur",
        "Adind",
        "Exppdays",
        *_ENCODERS["car"],
        *_ENCODERS["geography"],
    ],
    "transform": {"kind": "identity"},
    "parity": {"encoders": _ENCODERS},
}
_CASES = [("joint", "hgr"), ("two-step", "hgr"), ("joint", "correlation"), ("joint", "adversary")]


def main() -> None:
    book = public_book("pg15training").unique("PolNum", keep="first", maintain_order=True)
    book, results = book.with_columns(claim=(pl.col("Numtppd") > 0).cast(int)), defaultdict(list)
    for seed in range(SPLITS):
        frame = book.sample(fraction=1, shuffle=True, seed=seed)
        test, train = frame.head(frame.height // 5), frame.tail(-(frame.height // 5))
        prepared, y, gender = Prepared.of(train, _SPEC), test["claim"].to_numpy(), codes_of(test["Gender"])
        fit, rate = prepared.estimate(privatized(codes_of(train["Gender"]), 0.8, seed), 0.8), train["claim"].mean()
        for structure, penalty in _CASES:
            options, groups = ParityOptions(structure=structure, penalty=penalty), prepared.request.encoder_groups
            networks = fit_parity(fit.sample, fit.channel, fit.shares, options, groups, STRENGTHS, seed)
            for strength, network in zip(STRENGTHS, networks, strict=True):
                prices = network.prices(prepared.design(test))[0]
                ours = measure_parity(np.eye(2)[gender].T, prices, y, rate)
                p_rules = [demographic_parity_ratio(y, prices > cut, sensitive_features=gender) for cut in (rate, 0.5)]
                assert abs(ours.p_rule - p_rules[0]) < 1e-9, "fairlearn disagrees"
                scores = [np.mean((prices > 0.5) == y), roc_auc_score(y, prices), log_loss(y, prices)]
                results[structure, penalty, strength].append([*p_rules, ours.hgr, *scores])
    forms = (".1%", ".1%", ".3f", ".2%", ".4f", ".4f")
    show(
        [
            "Structure",
            "Penalty",
            "λ",
            "p-rule at the claim rate",
            "p-rule at 0.5",
            "HGR",
            "Accuracy",
            "AUC",
            "Log loss",
        ],
        ([*case, *map(format, np.mean(found, axis=0), forms)] for case, found in results.items()),
    )
