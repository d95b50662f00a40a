"""Lets a token name its holder. Every existing token names nobody."""

from shared.storage.fourth_schema import give_tokens_a_person

revision = "ttp_5"
down_revision = "ttp_4"


def upgrade() -> None:
    give_tokens_a_person()
