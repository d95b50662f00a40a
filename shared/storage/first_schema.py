"""The shared tables as each service's first migration creates them. Never edit: add a migration."""

import sqlalchemy as sa
from alembic import op


def create_shared_tables() -> None:
    op.create_table(
        "blobs",
        sa.Column("name", sa.String(300), primary_key=True),
        sa.Column("part", sa.Integer, primary_key=True),
        sa.Column("parts", sa.Integer, nullable=False),
        sa.Column("key", sa.Integer, nullable=False),
        sa.Column("ciphertext", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "jobs",
        sa.Column("id", sa.String(200), primary_key=True),
        sa.Column("run_after", sa.Double, nullable=False, index=True),
        sa.Column("lease", sa.String(32)),
        sa.Column("crashes", sa.Integer, nullable=False),
        sa.Column("waits", sa.Integer, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("id", sa.String(16), primary_key=True),
        sa.Column("digest", sa.String(64), nullable=False, unique=True),
        sa.Column("role", sa.String(16), nullable=False),
        sa.Column("insurer", sa.String(64)),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("revoked_at", sa.Double),
    )
    op.create_table(
        "idempotency",
        sa.Column("key", sa.String(64), primary_key=True),
        sa.Column("request", sa.String(64), nullable=False),
        sa.Column("resource", sa.String(200), nullable=False),
    )
