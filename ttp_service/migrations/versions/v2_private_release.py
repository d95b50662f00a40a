"""Private sets and their ledger. Every existing set stays exact."""

import sqlalchemy as sa
from alembic import op

from shared.storage.second_schema import date_idempotency_keys

revision = "ttp_2"
down_revision = "ttp_1"


def upgrade() -> None:
    date_idempotency_keys()
    op.add_column("attribute_sets", sa.Column("release_epsilon", sa.Double))
    op.create_table(
        "releases",
        sa.Column("attribute_set", sa.String(32), primary_key=True),
        sa.Column("sha256", sa.String(64), primary_key=True),
        sa.Column("fit", sa.String(200), nullable=False),
        sa.Column("units", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
