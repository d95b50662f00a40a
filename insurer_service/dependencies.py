"""What the insurer's routes receive."""

from typing import Annotated

from fastapi import Depends, Query, Request
from starlette.concurrency import run_in_threadpool

from insurer_service.party import Insurer
from shared.serving.bodies import read_upload
from shared.tables.reader import read_table
from shared.tables.table import InputOptions, Table


async def _insurer(request: Request) -> Insurer:
    insurer: Insurer = request.app.state.party
    return insurer


Service = Annotated[Insurer, Depends(_insurer)]
DryRun = Annotated[bool, Query(description="Gives the same answer, and changes nothing.")]


async def uploaded_table(request: Request, insurer: Insurer) -> Table:
    content, options = await read_upload(request, "input", InputOptions)
    limits = {"max_rows": insurer.settings.max_rows, "max_bytes": insurer.settings.max_decompressed_bytes}
    return await run_in_threadpool(read_table, content, options, **limits)
