"""The shared tables' changes in each service's second migration. Never edit: add a migration."""

import time

import sqlalchemy as sa
from alembic import op


def date_idempotency_keys() -> None:
    """Those that exist count from the upgrade."""
    op.add_column("idempotency", sa.Column("created_at", sa.Double))
    op.execute(sa.table("idempotency", sa.column("created_at")).update().values(created_at=time.time()))
    op.create_index("ix_idempotency_created_at", "idempotency", ["created_at"])
