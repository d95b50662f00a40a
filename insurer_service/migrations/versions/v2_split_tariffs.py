"""Dates the idempotency keys. It also keeps out a release that would misread boosted heads or a base price."""

from shared.storage.second_schema import date_idempotency_keys

revision = "insurer_2"
down_revision = "insurer_1"


def upgrade() -> None:
    date_idempotency_keys()
