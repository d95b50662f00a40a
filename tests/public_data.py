"""The public books beside the checkout, and a spec for each."""

from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"
BELGIAN = ["coverage", "fuel", "use", "fleet", "ageph", "bm", "power", "agec"]
_CAR = {
    "features": ["veh_value", "veh_body", "veh_age", "area", "agecat", "X_OBSTAT_"],
    "categorical": ["veh_age", "agecat"],
}
_MOTORCYCLE = {"exposure": "Exposure", "features": ["OwnerAge", "Area", "RiskClass", "VehAge", "BonusClass"]}
_GAME = {
    "id": "PolNum",
    "exposure": "Exppdays",
    "exposure_unit": "days",
    "features": [
        "Type",
        "Category",
        "Occupation",
        "Age",
        "Group1",
        "Bonus",
        "Poldur",
        "Value",
        "Adind",
        "Group2",
        "Density",
    ],
}
_HEALTH = [
    "AGE",
    "ANYLIMIT",
    "GENDER",
    "MNHPOOR",
    "insure",
    "USC",
    "UNEMPLOY",
    "famsize",
    "REGION",
    "EDUC",
    "INCOME",
    "PHSTAT",
]
_KAGGLE = [
    "AGE",
    "DRIVING_EXPERIENCE",
    "EDUCATION",
    "INCOME",
    "CREDIT_SCORE",
    "VEHICLE_OWNERSHIP",
    "VEHICLE_YEAR",
    "POSTAL_CODE",
    "ANNUAL_MILEAGE",
    "SPEEDING_VIOLATIONS",
    "DUIS",
]
_MESSY = [
    "KIDSDRIV",
    "AGE",
    "YOJ",
    "INCOME",
    "HOME_VAL",
    "MSTATUS",
    "EDUCATION",
    "OCCUPATION",
    "CAR_USE",
    "BLUEBOOK",
    "CAR_TYPE",
    "RED_CAR",
    "URBANICITY",
]


def _spec(response, family, features=None, **more):
    return {"response": response, "family": family, "features": features, **more}


# Each is (file, sensitive column, spec).
BOOKS = {
    "belgian counts": ("beMTPL97.csv.gz", "sex", _spec("nclaims", "poisson", BELGIAN, id="id", exposure="expo")),
    "belgian severity": ("beMTPL97.csv.gz", "sex", _spec("amount", "gamma", BELGIAN, id="id", exposure="nclaims")),
    "belgian amounts": ("beMTPL97.csv.gz", "sex", _spec("amount", "tweedie", BELGIAN, id="id", exposure="expo")),
    "car counts": ("dataCar.csv.gz", "gender", _spec("numclaims", "poisson", exposure="exposure", **_CAR)),
    "car amounts": ("dataCar.csv.gz", "gender", _spec("claimcst0", "tweedie", exposure="exposure", **_CAR)),
    "motorcycle counts": ("swmotorcycle.csv.gz", "Gender", _spec("ClaimNb", "poisson", **_MOTORCYCLE)),
    "motorcycle amounts": ("swmotorcycle.csv.gz", "Gender", _spec("ClaimAmount", "tweedie", **_MOTORCYCLE)),
    "game counts": ("pg15training.csv.gz", "Gender", _spec("Numtppd", "poisson", **_GAME)),
    "game injuries": ("pg15training.csv.gz", "Gender", _spec("Indtpbi", "tweedie", **_GAME)),
    "us health": (
        "us_health_insurance.csv.gz",
        "sex",
        _spec("charges", "gaussian", ["age", "bmi", "children", "smoker", "region"]),
    ),
    "kaggle auto": (
        "auto_insurance_kaggle.csv.gz",
        "GENDER",
        _spec("OUTCOME", "bernoulli", _KAGGLE, id="ID", categorical=["POSTAL_CODE"]),
    ),
    "health expenditure": ("HealthExpend.csv.gz", "RACE", _spec("EXPENDOP", "tweedie", _HEALTH)),
    "messy car": ("messy/car_insurance_claim.csv", "GENDER", _spec("CLM_AMT", "tweedie", _MESSY, id="ID")),
    "messy workbook": (
        "messy/insurance_pt.xlsx",
        "sexo",
        _spec("custos_seguro", "gaussian", ["idade", "imc", "quantidade_filhos", "fumante", "regiao"]),
    ),
}


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return DATA / name
