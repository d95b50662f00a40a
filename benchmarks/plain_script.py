"""What an actuary would write without fairpremium: pandas, and one glum model for each group."""

import sys

import pandas as pd
from glum import GeneralizedLinearRegressor

LEVELS = ["Area", "VehPower", "VehAge", "DrivAge", "VehBrand", "VehGas", "Region"]
NUMBERS = ["BonusMalus", "Density"]


def main(policies: str, out: str) -> None:
    book = pd.read_csv(policies)
    numbers = book[NUMBERS]
    factors = pd.concat([book[LEVELS].astype("category"), (numbers - numbers.mean()) / numbers.std()], axis=1)
    prices, fair = book[["id"]].copy(), 0
    for group, own in book.groupby("group"):
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
        model.fit(factors.loc[own.index], own["ClaimNb"] / own["Exposure"], sample_weight=own["Exposure"])
        prices[f"best_estimate_{group}"] = model.predict(factors)
        fair += prices[f"best_estimate_{group}"] * own["Exposure"].sum() / book["Exposure"].sum()
    prices.assign(fair_price=fair).to_csv(out, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
