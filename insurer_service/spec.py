"""What an actuary asks for: the spec without its [sensitive] section."""

from datetime import date, datetime
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from shared import limits
from shared.errors import quoted, suggestion
from shared.options import (
    ColumnName,
    FamilyName,
    FitOptions,
    Options,
    ParityOptions,
    Pricing,
    Widths,
    is_none,
    is_unused,
)
from shared.solver.families import Family
from shared.tables.dates import DateOrder
from shared.tables.text import fold

CLAIM_COUNT, CLAIM_AMOUNT = "claim_count", "claim_amount"
_GAP_TOLERANCE = 0.05


class TransformOptions(Options):
    kind: Literal["bins", "identity", "network"] = Field(
        "bins",
        description="`bins` cuts each number into bands, `identity` keeps it as a number, and `network` adds "
        "a network's hidden units.",
    )
    edges: dict[ColumnName, Annotated[list[float], Field(min_length=1, max_length=200)]] = Field(
        {}, description="Your own bands for a number, such as { age = [25, 40] }. Each edge starts a band."
    )
    max_bands: int = Field(10, ge=2, le=50, description="The most bands that are learned for one number.")
    min_level_people: int = Field(
        30, ge=1, le=10**9, description="A level or band with fewer people is merged with others."
    )
    hidden: Widths = Field([20, 15, 10], description="The widths of the network's layers.")
    send_factors: bool = Field(
        True, description="Whether the TTP gets the encoded factors beside the network's hidden units."
    )
    monotone: dict[ColumnName, Literal["increasing", "decreasing"]] = Field(
        {}, exclude_if=is_unused, description="Numbers along which the fair price may only rise, or only fall."
    )
    reference: dict[ColumnName, str | bool | int | float] = Field(
        {}, exclude_if=is_unused, description="The base level of tables and coefficients, and a control's priced level."
    )


class ExposureDates(Options):
    start: ColumnName = Field(description="The column of the days on which cover starts.")
    end: ColumnName = Field(description="The column of the days on which cover ends.")
    order: DateOrder | None = Field(None, description="Whether the day or the month comes first, if no date shows it.")
    end_inclusive: bool = Field(False, description="Whether the end is itself a day of cover.")

    @property
    def columns(self) -> list[str]:
        return [self.start, self.end]


class CalendarYear(Options):
    year: ColumnName = Field(description="The column of calendar years.")

    @property
    def columns(self) -> list[str]:
        return [self.year]


def _as_period(given: object) -> object:
    """The keys say which kind is meant, so that an error is about that kind alone."""
    if not isinstance(given, dict):
        return given
    return CalendarYear.model_validate(given) if "year" in given else ExposureDates.model_validate(given)


def _as_day(given: object) -> object:
    """A number would be taken for seconds since 1970."""
    if isinstance(given, int | float):
        raise ValueError("write a date, such as 2024-06-30")
    return given.date() if isinstance(given, datetime) else given


Day = Annotated[date, BeforeValidator(_as_day)]


class Claims(Options):
    """How a file of claims joins the policies."""

    key: Annotated[
        list[ColumnName],
        BeforeValidator(lambda key: [key] if isinstance(key, str) else key),
        Field(min_length=1, max_length=8),
    ] = Field(description="The columns that both files have, and that say which policy a claim is on.")
    id: ColumnName | None = Field(None, exclude_if=is_none, description="Rows with one id are one claim.")
    amount: ColumnName | None = Field(None, description="The column of amounts. Without it, claims are only counted.")
    cap: float | None = Field(
        None, gt=0, description="The most that one claim counts for. The excess is spread over all amounts."
    )
    date: ColumnName | None = Field(
        None, description="The column of the claims' dates, which picks among a policy's periods."
    )
    period: Annotated[ExposureDates | CalendarYear | None, BeforeValidator(_as_period)] = Field(
        None,
        description="The policies' columns for those periods: { start, end } or { year }. The default is "
        "exposure_dates.",
    )
    order: DateOrder | None = Field(
        None, description="Whether the day or the month comes first in the claims' dates, if none shows it."
    )

    @property
    def columns(self) -> list[str]:
        """Of the claims file."""
        return [*self.key, *filter(None, [self.id, self.amount, self.date])]

    @property
    def added(self) -> list[str]:
        return [CLAIM_COUNT, CLAIM_AMOUNT] if self.amount else [CLAIM_COUNT]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.cap and not self.amount:
            raise ValueError("cap needs amount")
        if self.period and not self.date:
            raise ValueError("period needs date")
        return self


class HeldOutPeriod(Options):
    column: ColumnName = Field(description="A column of numbers or dates, such as the year.")
    start: float | date = Field(alias="from", description="Rows from this number or date on are held out.")
    order: DateOrder | None = Field(None, description="Whether the day or the month comes first, if no date shows it.")


# The tags are those that an error's path leaves out.
Holdout = Annotated[
    Annotated[float, Field(ge=0, le=0.5), Tag("float")] | Annotated[HeldOutPeriod, Tag("[period]")],
    Discriminator(lambda given: "[period]" if isinstance(given, dict | HeldOutPeriod) else "float"),
]


def _as_level(given: object) -> object:
    """A level such as 1 or true may be written without quotes."""
    return str(given).lower() if isinstance(given, bool | int) else given


class AuditOptions(Options):
    tolerance: float = Field(
        0.02, gt=0, lt=1, description="The proxy effect that is accepted, as a share of the mean price."
    )
    gap_tolerance: float = Field(
        _GAP_TOLERANCE,
        gt=0,
        lt=1,
        exclude_if=lambda given: given == _GAP_TOLERANCE,
        description="The gap between groups, and the direct use, that are accepted.",
    )
    reference: Annotated[ColumnName, BeforeValidator(_as_level)] | None = Field(
        None, exclude_if=is_none, description="The group that others are compared with. Default: the largest."
    )
    fixed_expense: float | None = Field(
        None,
        ge=0,
        lt=1,
        exclude_if=is_none,
        description="The share of premium that is a flat fee. Default: the kindest to the tariff, from 0 to 0.3.",
    )


class Territory(Options):
    """How a file of areas helps the territory."""

    column: ColumnName = Field(description="The feature that holds the territory. The file of areas has it too.")
    position: Annotated[list[ColumnName], Field(min_length=2, max_length=2)] | None = Field(
        None, description="The file's columns of latitude and longitude, in degrees. They smooth the territories."
    )
    population: Annotated[dict[str, ColumnName], Field(min_length=2, max_length=limits.POPULATIONS)] | None = Field(
        None, description="For each level of the attribute, the file's column of counts or shares of residents."
    )

    @property
    def columns(self) -> list[str]:
        """Of the file of areas."""
        return [self.column, *(self.position or []), *(self.population or {}).values()]

    @property
    def needs_areas(self) -> bool:
        return bool(self.position or self.population)

    @model_validator(mode="after")
    def _one_role_a_column(self) -> Self:
        if len(set(map(fold, self.columns))) < len(self.columns):
            raise ValueError("one column of the file of areas is named twice")
        return self


class Parity(ParityOptions):
    encoders: dict[str, list[ColumnName]] = Field({}, max_length=16, description="Features that share an encoder.")


class ModelSpec(Options):
    id: ColumnName | None = Field(
        None,
        description="The column that joins policies to attributes. Rows with one id are one person. The "
        "default is the row number.",
    )
    response: ColumnName = Field(description="The column of claims, as a total over the exposure and never as a rate.")
    response_cap: float | None = Field(
        None, gt=0, description="Caps each row's response. The prices then leave out the excess."
    )
    negatives_as_nil: bool = Field(
        False,
        exclude_if=lambda is_set: not is_set,
        description="Whether negative amounts, such as recoveries, count as nil.",
    )
    exposure: ColumnName | None = Field(
        None,
        description="The column of time at risk, or for a severity the claim count. The default is 1 for each row.",
    )
    exposure_unit: Literal["years", "months", "days"] = Field(
        "years", description="The unit of the exposure column. A year has 365 days."
    )
    exposure_dates: ExposureDates | None = Field(
        None, description="The columns of start and end dates, in place of exposure."
    )
    as_of: Day | None = Field(
        None, exclude_if=is_none, description="The extract's date. Exposure ends there, and later claims are left out."
    )
    family: Literal[FamilyName, "frequency-severity"] = Field(
        description="The claims' distribution: poisson for counts, gamma for severities, tweedie for amounts "
        "with zeros, and so on."
    )
    count: ColumnName | None = Field(
        None, exclude_if=is_none, description="The column of claim counts, for frequency-severity."
    )
    tweedie_power: float = Field(1.5, gt=1, lt=2, description="The power of the Tweedie variance function.")
    features: list[ColumnName] = Field(max_length=limits.FACTORS, description="The columns of rating factors.")
    categorical: list[ColumnName] = Field([], description="Factors whose numbers are codes, to be treated as levels.")
    current_premium: ColumnName | None = Field(
        None, description="The column of the premium charged today, as a total over the exposure. It is audited."
    )
    base_price: ColumnName | None = Field(
        None,
        exclude_if=is_none,
        description="The column of your own price per unit of exposure. It is audited and corrected.",
    )
    controls: list[ColumnName] = Field(
        [],
        max_length=20,
        exclude_if=is_unused,
        description="Factors that are fitted, but priced at their reference level, such as the year.",
    )
    offset: ColumnName | None = Field(
        None, exclude_if=is_none, description="A column of fixed relativities that multiply every price."
    )
    interactions: list[Annotated[list[ColumnName], Field(min_length=2, max_length=2)]] = Field(
        [], max_length=20, exclude_if=is_unused, description="Pairs of features that get a joint effect."
    )
    holdout: Holdout = Field(
        0, description="What is kept out of the fit for validation: a share of the people, or { column, from }."
    )
    seed: int = Field(0, ge=0, lt=1 << 32, description="Fixes the holdout, the trees and the networks.")
    transform: TransformOptions = Field(TransformOptions(), description="How the factors are encoded.")
    fit: FitOptions = Field(FitOptions(), description="How the price for each group is fitted.")
    pricing: Pricing = Field(Pricing(), description="How the groups' prices are averaged, and balanced.")
    parity: Parity | None = Field(None, description="Also fits a price that has the same distribution in every group.")
    claims: Claims | None = Field(None, exclude_if=is_none, description="How a file of claims joins the policies.")
    audit: AuditOptions | None = Field(
        None, exclude_if=is_none, description="The audit's tolerances and its reference group."
    )
    territory: Territory | None = Field(
        None, exclude_if=is_none, description="Which feature is the territory, and what a file of areas says of it."
    )

    def is_territory(self, name: str) -> bool:
        return self.territory is not None and fold(name) == fold(self.territory.column)

    @property
    def loss_family(self) -> Family:
        """A whole premium is judged by a Tweedie deviance."""
        return Family("tweedie" if self.family == "frequency-severity" else self.family, self.tweedie_power)

    @property
    def counts_claims(self) -> bool:
        """Whether the response is taken to be a number of claims, which no premium can be divided into."""
        return self.family in ("poisson", "bernoulli")

    @property
    def factors(self) -> list[str]:
        return [*self.features, *self.controls]

    @property
    def exposure_counts_claims(self) -> bool:
        """Whether this is a severity, whose exposure is no time."""
        return fold(self.exposure or "") == fold(CLAIM_COUNT) or (self.family == "gamma" and not self.exposure_dates)

    @property
    def claim_periods(self) -> ExposureDates | CalendarYear | None:
        return (self.claims and self.claims.period) or self.exposure_dates

    @property
    def columns(self) -> list[str]:
        """Those that the file of policies must have."""
        periods = filter(None, [self.exposure_dates, self.claim_periods])
        named = [self.id, self.response, self.count, self.exposure, self.current_premium, self.base_price, self.offset]
        named += [*(name for period in periods for name in period.columns), *self.factors]
        named += [self.holdout.column] if isinstance(self.holdout, HeldOutPeriod) else []
        named += self.claims.key if self.claims else []
        added = list(map(fold, self.claims.added if self.claims else []))
        return [name for name in dict.fromkeys(named) if name is not None and fold(name) not in added]

    @model_validator(mode="after")
    def _one_role_a_column(self) -> Self:
        features, factors = list(map(fold, self.features)), list(map(fold, self.factors))
        if len(set(features)) < len(features):
            raise ValueError("features lists a column twice")
        if len(set(factors)) < len(factors):
            raise ValueError("controls lists a column twice, or one that is also a feature")
        roles = [("response", self.response), ("count", self.count), ("id", self.id), ("base price", self.base_price)]
        roles += [("offset", self.offset), *(("claims", name) for name in (self.claims.added if self.claims else ()))]
        for role, name in roles:
            if name is not None and fold(name) in factors:
                use = "feature" if fold(name) in features else "control"
                raise ValueError(f"the {role} column {quoted(name)} cannot also be a {use}")
        return self

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if (self.family == "frequency-severity") != (self.count is not None):
            raise ValueError('count, the column of claim counts, goes with family = "frequency-severity" and no other')
        if self.count and self.parity:
            raise ValueError('[parity] needs one fit for the whole premium: use family = "tweedie"')
        if self.base_price and (self.fit.estimator, self.fit.heads) != ("residual", "linear"):
            raise ValueError("base_price takes the place of the heads, so leave out fit.heads and fit.estimator")
        if self.exposure and self.exposure_dates:
            raise ValueError("give exposure or exposure_dates, not both")
        if self.exposure_unit != "years" and not self.exposure:
            raise ValueError("exposure_unit needs an exposure column")
        if self.offset and (self.base_price or self.parity):
            raise ValueError("offset cannot go with base_price, which should hold it already, or with [parity]")
        if self.interactions and self.transform.kind == "network":
            raise ValueError("a network transform finds interactions itself, so leave out interactions")
        if self.audit and not (self.current_premium or self.base_price):
            raise ValueError("[audit] needs the price to audit: current_premium or base_price")
        if self.audit and self.fit.estimator != "residual":
            raise ValueError("[audit] needs the residual estimator, with linear or boosted heads")
        return self

    @model_validator(mode="after")
    def _claims_are_used(self) -> Self:
        if self.claims is None:
            return self
        if fold(self.response) not in map(fold, self.claims.added):
            raise ValueError(f"with [claims], the response is {CLAIM_COUNT}, or {CLAIM_AMOUNT} if claims.amount is set")
        if self.claims.date and not (self.claim_periods or self.as_of):
            raise ValueError(
                "claims.date needs the policies' periods: exposure_dates, or claims.period as { start, end } or "
                "as { year }"
            )
        return self

    @model_validator(mode="after")
    def _as_of_has_dates(self) -> Self:
        if self.as_of is None:
            return self
        if not (self.exposure_dates or (self.claims and self.claims.date)):
            raise ValueError("as_of needs dates to act on: exposure_dates, or claims.date")
        if self.claims and self.count and fold(self.count) != fold(CLAIM_COUNT):
            raise ValueError(f"with as_of and [claims], count is {CLAIM_COUNT}, so that it leaves out later claims too")
        return self

    @model_validator(mode="after")
    def _can_be_monotone(self) -> Self:
        if not self.transform.monotone:
            return self
        if self.base_price:
            raise ValueError("transform.monotone cannot go with base_price, whose shape is your own")
        if self.fit.is_neural or self.transform.kind == "network" or self.parity:
            raise ValueError("no network can be held monotone: use linear or boosted heads on bins or identity")
        if self.fit.heads == "boosted" and self.loss_family.link != "log":
            raise ValueError("boosted heads can be held monotone under poisson, gamma and tweedie only")
        return self

    @model_validator(mode="after")
    def _territory_can_be_used(self) -> Self:
        if self.territory is None:
            return self
        if any(map(self.is_territory, [*self.transform.edges, *self.transform.monotone])):
            raise ValueError("the territory holds codes, so it takes no transform.edges and cannot be monotone")
        if self.territory.needs_areas and (self.fit.estimator != "residual" or self.transform.kind == "network"):
            raise ValueError("a file of areas needs the residual estimator, and cannot go with a network")
        in_interaction = any(self.is_territory(name) for pair in self.interactions for name in pair)
        if self.territory.position and (self.parity or in_interaction):
            raise ValueError("territory.position cannot go with [parity], or with an interaction of the territory")
        return self

    @model_validator(mode="after")
    def _names_are_factors(self) -> Self:
        encoded = [name for group in self.parity.encoders.values() for name in group] if self.parity else []
        if len(set(map(fold, encoded))) < len(encoded):
            raise ValueError("parity.encoders lists a column twice")
        pairs = {frozenset(map(fold, pair)) for pair in self.interactions}
        if len(pairs) < len(self.interactions) or any(len(pair) < 2 for pair in pairs):
            raise ValueError("interactions lists a pair twice, or pairs a feature with itself")
        uses = {
            "categorical": (self.categorical, self.factors),
            "transform.edges": (list(self.transform.edges), self.factors),
            "transform.reference": (list(self.transform.reference), self.factors),
            "transform.monotone": (list(self.transform.monotone), self.features),
            "interactions": ([name for pair in self.interactions for name in pair], self.features),
            "parity.encoders": (encoded, self.features),
            "territory.column": ([self.territory.column] if self.territory else [], self.features),
        }
        for key, (names, allowed) in uses.items():
            for name in names:
                if fold(name) not in map(fold, allowed):
                    raise ValueError(f"{key} names {quoted(name)}, which is not a feature; {suggestion(name, allowed)}")
        return self
