"""The first tables."""

import sqlalchemy as sa
from alembic import op

from shared.storage.first_schema import create_shared_tables

revision = "insurer_1"
down_revision = None


def upgrade() -> None:
    create_shared_tables()
    op.create_table(
        "portfolios",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("rows", sa.Integer, nullable=False),
        sa.Column("columns", sa.JSON, nullable=False),
        sa.Column("warnings", sa.JSON, nullable=False),
        sa.Column("sha256", sa.String(64), nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "models",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("plan", sa.JSON, nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("progress", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("refused", sa.Boolean),
        sa.Column("summary", sa.JSON),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "tariff_history",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        sa.Column("model", sa.String(32), sa.ForeignKey("models.id"), nullable=False),
        sa.Column("action", sa.String(16), nullable=False),
        sa.Column("fallback", sa.Integer),
        sa.Column("token", sa.String(16), nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
