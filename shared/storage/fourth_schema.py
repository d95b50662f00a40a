"""The shared tables' changes that let a token name its holder. Never edit: add a migration."""

import sqlalchemy as sa
from alembic import op


def give_tokens_a_person() -> None:
    op.add_column("tokens", sa.Column("person", sa.Text))
