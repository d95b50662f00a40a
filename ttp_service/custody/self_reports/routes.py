"""The custodian's route for invitations. What the links lead to is on another port, in `public.py`."""

from datetime import UTC, datetime

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from shared.errors import ConflictError
from shared.serving.app import Calling, PathName
from ttp_service.custody.self_reports import links
from ttp_service.custody.self_reports.inviting import Invitations, invite
from ttp_service.dependencies import Service

router = APIRouter(prefix="/v1", tags=["custody"])


class Link(BaseModel):
    id: str
    link: str


class IssuedLinks(BaseModel):
    invitations: list[Link]
    notice_version: str = Field(description="Names the notice and wording that these people's consent will be for.")
    expires_at: datetime
    warnings: list[str]


@router.post("/attribute-sets/{name}/invitations")
def invite_people(name: PathName, asked: Invitations, request: Request, ttp: Service, caller: Calling) -> IssuedLinks:
    """Issues a link for each id, and creates the set if need be. A person's earlier links can then only withdraw."""
    if (url := request.app.state.self_report_url) is None:
        raise ConflictError(
            "This TTP serves no page for people to answer on, so nobody was invited. Its operator opens one with "
            "--self-report-port."
        )
    issued = invite(ttp, caller, name, asked)
    pairs = dict(zip(asked.ids, issued.tokens, strict=True))
    return IssuedLinks(
        invitations=[Link(id=own, link=f"{url}{links.PREFIX}{token}") for own, token in pairs.items()],
        notice_version=issued.notice,
        expires_at=datetime.fromtimestamp(int(issued.expires_at), UTC),
        warnings=issued.warnings,
    )
