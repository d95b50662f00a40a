"""What the insurer's routes receive."""

import re
from typing import Annotated

from fastapi import Depends, Query, Request
from starlette.concurrency import run_in_threadpool

from insurer_service.party import Insurer
from shared.errors import InputError, quoted
from shared.serving.bodies import read_upload
from shared.tables.reader import read_table
from shared.tables.table import InputOptions, Table


async def _insurer(request: Request) -> Insurer:
    insurer: Insurer = request.app.state.party
    return insurer


Service = Annotated[Insurer, Depends(_insurer)]


def refuse_misplaced(request: Request, key: str) -> None:
    """Other parameters are ignored, as ever. Ignoring this one would give a wrong price or a wrong date."""
    if key in request.query_params:
        raise InputError(f"Send `{key}` in the body, and not in the query.")


async def _dry_run(
    request: Request, dry_run: Annotated[bool, Query(description="Gives the same answer, and changes nothing.")] = False
) -> bool:
    """A misspelt dry run must not be carried out for real."""
    for key in request.query_params:
        if key != "dry_run" and re.fullmatch(r"dry.?(run)?", key, re.IGNORECASE):
            raise InputError(f"Unknown parameter {quoted(key)}; did you mean 'dry_run'?")
    refuse_misplaced(request, "effective_from")
    return dry_run


DryRun = Annotated[bool, Depends(_dry_run)]


async def uploaded_table(request: Request, insurer: Insurer) -> Table:
    content, options = await read_upload(request, "input", InputOptions)
    limits = {"max_rows": insurer.settings.max_rows, "max_bytes": insurer.settings.max_decompressed_bytes}
    return await run_in_threadpool(read_table, content, options, **limits)
