"""The first tables."""

import sqlalchemy as sa
from alembic import op

from shared.storage.first_schema import create_shared_tables

revision = "ttp_1"
down_revision = None


def _make_audit_append_only() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for action in ("UPDATE", "DELETE"):
            op.execute(
                f"CREATE TRIGGER audit_no_{action.lower()} BEFORE {action} ON audit "
                "BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END"
            )
        return
    op.execute(
        "CREATE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION 'the audit log is append-only'; END $$"
    )
    op.execute(
        "CREATE TRIGGER audit_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
        "FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()"
    )


def upgrade() -> None:
    create_shared_tables()
    op.create_table(
        "insurers",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("enrolled_at", sa.Double, nullable=False),
    )
    op.create_table(
        "attribute_sets",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("insurer", sa.String(64), sa.ForeignKey("insurers.name"), nullable=False),
        sa.Column("name", sa.String(64), nullable=False),
        sa.Column("records", sa.Integer, nullable=False),
        sa.Column("fits_spent", sa.Integer, nullable=False),
        sa.Column("fit_budget", sa.Integer),
        sa.UniqueConstraint("insurer", "name", name="one_set_per_name"),
    )
    op.create_table(
        "fits",
        sa.Column("key", sa.String(200), primary_key=True),
        sa.Column("attribute_set", sa.String(32), nullable=False),
        sa.Column("sha256", sa.String(64), nullable=False),
        sa.Column("parts", sa.Integer, nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("outcome", sa.JSON, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "nonces",
        sa.Column("nonce", sa.String(32), primary_key=True),
        sa.Column("expires_at", sa.Double, nullable=False, index=True),
    )
    op.create_table(
        "audit",
        sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("entry", sa.Text, nullable=False),
        sa.Column("link", sa.String(64), nullable=False),
    )
    _make_audit_append_only()
