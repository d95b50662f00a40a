"""No table changes. A release that would misread boosted heads or a base price must refuse the database."""

revision = "insurer_2"
down_revision = "insurer_1"


def upgrade() -> None:
    pass
