"""Routes for custodians, and for the operator."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from shared.options import ColumnName, Options, ReleaseEpsilon, is_unused
from shared.serving.app import Calling, PathName
from shared.serving.bodies import read_upload, upload_schema
from shared.tables.reader import read_table
from ttp_service import audit_log
from ttp_service.custody import store
from ttp_service.custody.spec import AttributeSpec
from ttp_service.dependencies import Service
from ttp_service.names.spec import Part

router = APIRouter(prefix="/v1", tags=["custody"])
_EXAMPLE = '{"id": "id", "column": "sex", "privatized": false, "keep_probability": 0.8}'


class Upload(BaseModel):
    name: str
    records: int
    warnings: list[str]
    names_found: dict[Part, float] = Field(
        {}, exclude_if=is_unused, description="After an upload of names: the share of each column that the tables have."
    )


class Privacy(Options):
    release_epsilon: ReleaseEpsilon = Field(examples=[4])
    levels: list[ColumnName] = Field([], description="Rare levels whose names may be public all the same.")


class Erasure(Options):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    ids: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1, examples=[["10482"]])


class Erased(BaseModel):
    erased: int
    records: int


@router.put(
    "/attribute-sets/{name}",
    openapi_extra=upload_schema("spec", _EXAMPLE, required=True),
    responses={201: {"model": Upload}},
)
async def put_attribute_set(
    name: PathName, request: Request, response: Response, ttp: Service, caller: Calling
) -> Upload:
    """Creates the set, or adds people to it. People already in it keep their value."""
    content, spec = await read_upload(request, "spec", AttributeSpec)
    limits = {"max_rows": ttp.settings.max_rows, "max_bytes": ttp.settings.max_decompressed_bytes}
    table = await run_in_threadpool(read_table, content, spec.input, **limits)
    stored = await run_in_threadpool(store.upload, ttp, caller, name, table, spec)
    response.status_code = 201 if stored.is_new else 200
    return Upload(name=name, records=stored.records, warnings=stored.warnings, names_found=stored.names_found)


@router.put("/attribute-sets/{name}/privacy")
def make_set_private(name: PathName, privacy: Privacy, ttp: Service, caller: Calling) -> Upload:
    """Makes an exact set private, for good. Earlier fits are not covered."""
    records, warnings = store.make_private(ttp, caller, name, privacy.release_epsilon, privacy.levels)
    return Upload(name=name, records=records, warnings=warnings)


@router.post("/attribute-sets/{name}/erasures")
def erase_people(name: PathName, erasure: Erasure, ttp: Service, caller: Calling) -> Erased:
    """Ids travel in the body, so that they reach no proxy's log."""
    erased, records = store.erase(ttp, caller, name, erasure.ids)
    return Erased(erased=erased, records=records)


@router.delete("/attribute-sets/{name}", status_code=204)
def delete_attribute_set(name: PathName, ttp: Service, caller: Calling) -> None:
    store.delete(ttp, caller, name)


@router.get("/audit")
def read_audit(ttp: Service, after: Annotated[int, Query(ge=0, lt=1 << 31)] = 0) -> list[dict[str, Any]]:
    """Up to 1,000 entries after the given number."""
    with ttp.database.read() as connection:
        return audit_log.entries(connection, after, 1000)
