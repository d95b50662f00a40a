"""What an actuary asks for: the spec without its [sensitive] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from shared import limits
from shared.errors import quoted, suggestion
from shared.modelling.families import Family
from shared.options import ColumnName, FamilyName, FitOptions, Options, ParityOptions, Pricing, Widths, is_none
from shared.tables.dates import DateOrder
from shared.tables.text import fold


class TransformOptions(Options):
    kind: Literal["bins", "identity", "network"] = "bins"
    edges: dict[ColumnName, Annotated[list[float], Field(min_length=1, max_length=200)]] = {}
    max_bands: int = Field(10, ge=2, le=50)
    min_level_people: int = Field(30, ge=1, le=10**9)
    hidden: Widths = [20, 15, 10]
    send_factors: bool = True


class ExposureDates(Options):
    start: ColumnName
    end: ColumnName
    order: DateOrder | None = None
    end_inclusive: bool = False


class Parity(ParityOptions):
    encoders: dict[str, list[ColumnName]] = Field({}, max_length=16, description="Features that share an encoder.")


class ModelSpec(Options):
    id: ColumnName | None = None
    response: ColumnName
    response_cap: float | None = Field(None, gt=0)
    negatives_as_nil: bool = Field(False, exclude_if=lambda is_set: not is_set, description="For recoveries.")
    exposure: ColumnName | None = None
    exposure_unit: Literal["years", "months", "days"] = "years"
    exposure_dates: ExposureDates | None = None
    family: Literal[FamilyName, "frequency-severity"]
    count: ColumnName | None = Field(None, exclude_if=is_none, description="The claim counts, for frequency-severity.")
    tweedie_power: float = Field(1.5, gt=1, lt=2)
    features: list[ColumnName] = Field(max_length=limits.FACTORS)
    categorical: list[ColumnName] = []
    current_premium: ColumnName | None = None
    base_price: ColumnName | None = Field(
        None, exclude_if=is_none, description="The insurer's own price per unit of exposure, to be corrected."
    )
    holdout: float = Field(0, ge=0, le=0.5)
    seed: int = Field(0, ge=0, lt=1 << 32)
    transform: TransformOptions = TransformOptions()
    fit: FitOptions = FitOptions()
    pricing: Pricing = Pricing()
    parity: Parity | None = None

    @property
    def loss_family(self) -> Family:
        """A whole premium is judged by a Tweedie deviance."""
        return Family("tweedie" if self.family == "frequency-severity" else self.family, self.tweedie_power)

    @property
    def columns(self) -> list[str]:
        dates = [self.exposure_dates.start, self.exposure_dates.end] if self.exposure_dates else []
        named = [
            self.id,
            self.response,
            self.count,
            self.exposure,
            self.current_premium,
            self.base_price,
            *dates,
            *self.features,
        ]
        return [name for name in named if name is not None]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        features = [fold(name) for name in self.features]
        if len(set(features)) < len(features):
            raise ValueError("features lists a column twice")
        for role, name in (
            ("response", self.response),
            ("count", self.count),
            ("id", self.id),
            ("base price", self.base_price),
        ):
            if name is not None and fold(name) in features:
                raise ValueError(f"the {role} column {quoted(name)} cannot also be a feature")
        if (self.family == "frequency-severity") != (self.count is not None):
            raise ValueError('count, the column of claim counts, goes with family = "frequency-severity" and no other')
        if self.count and (self.base_price or self.parity):
            raise ValueError('base_price and [parity] need one fit for the whole premium: use family = "tweedie"')
        if self.base_price and (self.fit.estimator, self.fit.heads) != ("residual", "linear"):
            raise ValueError("base_price takes the place of the heads, so leave out fit.heads and fit.estimator")
        if self.exposure and self.exposure_dates:
            raise ValueError("give exposure or exposure_dates, not both")
        if self.exposure_unit != "years" and not self.exposure:
            raise ValueError("exposure_unit needs an exposure column")
        encoded = [name for group in self.parity.encoders.values() for name in group] if self.parity else []
        if len(set(map(fold, encoded))) < len(encoded):
            raise ValueError("parity.encoders lists a column twice")
        uses = {
            "categorical": self.categorical,
            "transform.edges": list(self.transform.edges),
            "parity.encoders": encoded,
        }
        for key, names in uses.items():
            for name in names:
                if fold(name) not in features:
                    raise ValueError(
                        f"{key} names {quoted(name)}, which is not a feature; {suggestion(name, self.features)}"
                    )
        return self
