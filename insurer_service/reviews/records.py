"""A review, as the API answers it."""

from datetime import date, datetime
from typing import Literal

from pydantic import BaseModel, Field


class Ratio(BaseModel):
    """An estimate with its 95% interval."""

    estimate: float
    low: float
    high: float


class LevelReview(BaseModel):
    level: str
    exposure_share: float
    exposure_share_at_fit: float
    actual: float
    expected: float
    actual_over_expected: Ratio | None


class Drift(BaseModel):
    index: float = Field(description="The population stability index of the exposure, against the fit's portfolio.")
    by_chance: float = Field(description="The index that two samples of one book would have on average.")
    is_alarm: bool


class FactorReview(BaseModel):
    name: str
    drift: Drift
    level_count: int
    levels: list[LevelReview] = Field(description="The 100 with the most exposure, and any that has an alarm.")


class NewLevel(BaseModel):
    factor: str
    level: str
    rows: int
    exposure_share: float


class Alarm(BaseModel):
    kind: Literal["claims", "frequency", "drift"]
    factor: str | None = Field(None, description="None for the whole book.")
    level: str | None = None
    change: float | None = Field(None, description="The change in the claims since the fit, given the other alarms.")
    message: str


class Figures(BaseModel):
    portfolio: str
    claims: str | None
    as_of: date | None
    rows: int = Field(description="The rows that have exposure and a price. The other figures are about them.")
    refused_rows: int
    exposure: float
    actual: float
    expected: float
    actual_over_expected: Ratio
    actual_over_expected_at_fit: float
    frequency: Ratio | None = Field(None, description="For a frequency times a severity: the same for claim counts.")
    premium: float = Field(description="The sum of the fair prices, as quoted, times the exposure.")
    actual_over_premium: float
    alarms: list[Alarm]
    factors: list[FactorReview]
    new_levels: list[NewLevel] = Field(description="Those with the most exposure, up to 100 for each factor.")
    warnings: list[str]


class AuditCost(BaseModel):
    attribute_set: str
    private: bool
    is_covered: bool = Field(description="Whether what is left of the set's budget pays for the audit.")
    epsilon: float | None = Field(None, description="On a private set, what the audit spends.")
    fits: int | None = Field(None, description="On an exact set, the fits that the audit uses.")
    sentence: str


class ReviewAudit(BaseModel):
    cost: AuditCost
    model: str | None = Field(None, description="The fit that audits the price. Its report has the whole audit.")
    status: Literal["not started", "queued", "running", "ready", "failed"] = "not started"
    error: str | None = None
    verdict: str | None = None
    findings: list[str] = []


class Review(Figures):
    id: str | None = Field(description="None for a dry run.")
    model: str
    created_at: datetime
    person: str | None
    audit: ReviewAudit | None
