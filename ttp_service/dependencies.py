"""What the TTP's routes receive."""

from typing import Annotated

from fastapi import Depends, Request

from ttp_service.party import Ttp


async def _ttp(request: Request) -> Ttp:
    ttp: Ttp = request.app.state.party
    return ttp


Service = Annotated[Ttp, Depends(_ttp)]
