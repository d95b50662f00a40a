"""Invitations, their links, and a set's retention period. Every existing set keeps its values for good."""

import sqlalchemy as sa
from alembic import op

revision = "ttp_4"
down_revision = "ttp_3"


def upgrade() -> None:
    op.add_column("attribute_sets", sa.Column("link_changes", sa.BigInteger))
    op.add_column("attribute_sets", sa.Column("retention_days", sa.Double))
    op.add_column("attribute_sets", sa.Column("uploads", sa.JSON))
    op.create_table(
        "invited",
        sa.Column("attribute_set", sa.String(32), primary_key=True),
        sa.Column("person", sa.String(64), primary_key=True),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("ticket", sa.String(64)),
        sa.Column("responded_at", sa.Double),
        sa.Column("consent", sa.String(16)),
    )
    op.create_table(
        "links",
        sa.Column("sha256", sa.String(64), primary_key=True),
        sa.Column("attribute_set", sa.String(32), nullable=False),
        sa.Column("person", sa.String(64), nullable=False),
        sa.Column("notice", sa.String(16), nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
    )
    op.create_index("links_of_person", "links", ["attribute_set", "person"])
