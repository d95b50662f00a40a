"""What an actuary would write for a book with territories: pandas, and one glum model for each group."""

import sys

import pandas as pd
from glum import GeneralizedLinearRegressor

FACTORS = ["zip", "age", "car"]
# Thin territories need a ridge. This one expects relativities to vary by about a fifth.
PRIOR_DEVIATION = 0.2


def main(policies: str, out: str) -> None:
    book = pd.read_csv(policies)
    factors = book[FACTORS].astype("category")
    prices, fair = book[["id"]].copy(), 0
    for group, own in book.groupby("group"):
        model = GeneralizedLinearRegressor(family="poisson", alpha=1 / (PRIOR_DEVIATION**2 * len(own)), l1_ratio=0)
        model.fit(factors.loc[own.index], own["claims"])
        prices[f"best_estimate_{group}"] = model.predict(factors)
        fair += prices[f"best_estimate_{group}"] * len(own) / len(book)
    prices.assign(fair_price=fair).to_csv(out, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
