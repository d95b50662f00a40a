"""What the custodian and the operator are told of the responses."""

import sqlalchemy as sa
from pydantic import BaseModel, Field

from ttp_service.custody.invited import Status
from ttp_service.schema import invited


class SelfReports(BaseModel):
    invited: int
    answered: int = Field(description="Those whose answer is stored.")
    declined: int
    withdrew: int
    consents: dict[str, int] = Field(description="How many have consented to each version of the notice.")


def count_responses(connection: sa.Connection, set_id: str) -> SelfReports:
    def counts_by(column: sa.Column[str]) -> dict[str, int]:
        query = sa.select(column, sa.func.count()).where(invited.c.attribute_set == set_id, column.is_not(None))
        return {row[0]: row[1] for row in connection.execute(query.group_by(column))}

    by_status = counts_by(invited.c.status)
    return SelfReports(
        invited=sum(by_status.values()),
        answered=by_status.get(Status.ANSWERED, 0),
        declined=by_status.get(Status.DECLINED, 0),
        withdrew=by_status.get(Status.WITHDREW, 0),
        consents=counts_by(invited.c.consent),
    )
