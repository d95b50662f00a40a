"""Gives each job a kind. It also keeps out a release that would mix two states of a private set."""

from shared.storage.third_schema import give_jobs_a_kind

revision = "ttp_3"
down_revision = "ttp_2"


def upgrade() -> None:
    give_jobs_a_kind()
