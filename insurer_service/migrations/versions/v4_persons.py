"""Lets a token name its holder. Every existing token names nobody."""

from shared.storage.fourth_schema import give_tokens_a_person

revision = "insurer_4"
down_revision = "insurer_3"


def upgrade() -> None:
    give_tokens_a_person()
