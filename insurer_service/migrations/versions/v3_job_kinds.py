"""Gives each job a kind. It also keeps out a release that would misread `as_of` or an audit's alternative."""

from shared.storage.third_schema import give_jobs_a_kind

revision = "insurer_3"
down_revision = "insurer_2"


def upgrade() -> None:
    give_jobs_a_kind(suffixes=("withdrawal", "tidying"))
