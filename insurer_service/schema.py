"""The insurer's own tables. Portfolios, ratings, reviews' figures and the TTP's results are encrypted blobs."""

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
    # Entries of formats 1 to 3 have none of these. They took effect when they were made.
    sa.Column("effective_from", sa.Double),
    sa.Column("person", sa.Text),
    sa.Column("reason", sa.Text),
    sa.Column("promotion", sa.Integer),
)

promotions = sa.Table(
    "promotions",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    # No foreign key, since the record of a rejected promotion outlasts its model.
    sa.Column("model", sa.String(32), nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("effective_from", sa.Double),
    sa.Column("warnings", sa.JSON, nullable=False),
    # Each of these is a `tariffs.records.Act`.
    sa.Column("asked", sa.JSON, nullable=False),
    sa.Column("approved", sa.JSON),
    sa.Column("rejected", sa.JSON),
    sa.Column("cancelled", sa.JSON),
)

reviews = sa.Table(
    "reviews",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("model", sa.String(32), sa.ForeignKey("models.id"), nullable=False, index=True),
    # The fit that audits the model's price, if the review asked for one.
    sa.Column("audit_model", sa.String(32)),
    sa.Column("created_at", sa.Double, nullable=False),
)
