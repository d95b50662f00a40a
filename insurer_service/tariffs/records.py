"""A tariff, as the API answers it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

Status = Literal["waiting", "scheduled", "applied", "rejected", "cancelled"]
OPEN = ("waiting", "scheduled")


class Act(BaseModel):
    """Who did something, when and why."""

    token: str
    person: str | None
    at: datetime
    reason: str | None


class PromotionRecord(BaseModel):
    name: str = Field(description="The tariff's name.")
    number: int
    model: str
    status: Status
    effective_from: datetime | None = Field(description="None if it takes effect as soon as it is approved.")
    warnings: list[str] = Field(description="Those of the check, as last shown to whoever asked or approved.")
    asked: Act
    approved: Act | None = None
    rejected: Act | None = None
    cancelled: Act | None = None


class Switch(BaseModel):
    """An entry of the history. `token`, `person`, `created_at` and `reason` are about whoever asked for it."""

    version: int
    model: str
    action: Literal["promote", "rollback"]
    fallback: int | None
    token: str
    created_at: float
    effective_from: datetime | None = None
    person: str | None = None
    reason: str | None = None
    promotion: int | None = Field(None, description="The number of the promotion behind it.")
    approved: Act | None = None


class Tariff(BaseModel):
    name: str
    model: str = Field(description="The model in force now. It is empty until the first one takes effect.")
    history: list[Switch]
    pending: list[PromotionRecord] = Field([], description="The promotions that wait for approval or for their date.")
    promotion: PromotionRecord | None = Field(None, description="The one that this request made or decided.")
    warnings: list[str] = Field([], description="About this request.")
