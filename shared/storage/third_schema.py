"""The shared tables' changes in each service's third migration. Never edit: add a migration."""

from collections.abc import Collection

import sqlalchemy as sa
from alembic import op


def give_jobs_a_kind(suffixes: Collection[str] = ()) -> None:
    """A queued job whose id ends in "/" and one of the suffixes gets that suffix as its kind."""
    queued = [dict(row) for row in op.get_bind().execute(sa.text("SELECT * FROM jobs")).mappings()]
    for job in queued:
        subject, _, suffix = job["id"].rpartition("/")
        job |= {"id": subject, "kind": suffix} if suffix in suffixes else {"kind": "fit"}
    op.drop_table("jobs")
    jobs = op.create_table(
        "jobs",
        sa.Column("id", sa.String(200), primary_key=True),
        sa.Column("kind", sa.String(32), primary_key=True),
        sa.Column("run_after", sa.Double, nullable=False, index=True),
        sa.Column("lease", sa.String(32)),
        sa.Column("crashes", sa.Integer, nullable=False),
        sa.Column("waits", sa.Integer, nullable=False),
    )
    if queued:
        op.bulk_insert(jobs, queued)
