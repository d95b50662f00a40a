"""The insurer's own tables. Portfolios, ratings and the TTP's results are encrypted blobs."""

import sqlalchemy as sa

metadata = sa.MetaData()

portfolios = sa.Table(
    "portfolios",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("rows", sa.Integer, nullable=False),
    sa.Column("columns", sa.JSON, nullable=False),
    sa.Column("warnings", sa.JSON, nullable=False),
    sa.Column("sha256", sa.String(64), nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)

models = sa.Table(
    "models",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("plan", sa.JSON, nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("progress", sa.Text),
    sa.Column("error", sa.Text),
    sa.Column("refused", sa.Boolean),
    sa.Column("summary", sa.JSON),
    sa.Column("created_at", sa.Double, nullable=False),
)

tariff_history = sa.Table(
    "tariff_history",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
    sa.Column("model", sa.String(32), sa.ForeignKey("models.id"), nullable=False),
    sa.Column("action", sa.String(16), nullable=False),
    # The version that a rollback from this one restores.
    sa.Column("fallback", sa.Integer),
    sa.Column("token", sa.String(16), nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)
