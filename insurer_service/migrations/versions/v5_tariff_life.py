"""Promotions that wait for approval or for their date, and reviews. Existing histories are not rewritten."""

import sqlalchemy as sa
from alembic import op

revision = "insurer_5"
down_revision = "insurer_4"


def upgrade() -> None:
    op.add_column("tariff_history", sa.Column("effective_from", sa.Double))
    op.add_column("tariff_history", sa.Column("person", sa.Text))
    op.add_column("tariff_history", sa.Column("reason", sa.Text))
    op.add_column("tariff_history", sa.Column("promotion", sa.Integer))
    op.create_table(
        "promotions",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("model", sa.String(32), nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("effective_from", sa.Double),
        sa.Column("warnings", sa.JSON, nullable=False),
        sa.Column("asked", sa.JSON, nullable=False),
        sa.Column("approved", sa.JSON),
        sa.Column("rejected", sa.JSON),
        sa.Column("cancelled", sa.JSON),
    )
    op.create_table(
        "reviews",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("model", sa.String(32), sa.ForeignKey("models.id"), nullable=False, index=True),
        sa.Column("audit_model", sa.String(32)),
        sa.Column("created_at", sa.Double, nullable=False),
    )
