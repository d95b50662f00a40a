"""Routes for custodians, and for the operator."""

from typing import Annotated, Any

import sqlalchemy as sa
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from shared.options import Options
from shared.serving.app import Calling, PathName
from shared.serving.bodies import read_upload, upload_schema
from shared.tables.reader import read_table
from ttp_service import audit
from ttp_service.custody import catalogue, store
from ttp_service.custody.spec import AttributeSpec
from ttp_service.dependencies import Service
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets

router = APIRouter(prefix="/v1", tags=["custody"])
_EXAMPLE = '{"id": "id", "column": "sex", "privatized": false, "keep_probability": 0.8}'


class Upload(BaseModel):
    name: str
    records: int
    warnings: list[str]


class AttributeSetInfo(BaseModel):
    name: str
    insurer: str
    records: int
    fits_spent: int
    fit_budget: int


class Erasure(Options):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    ids: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1, examples=[["10482"]])


class Erased(BaseModel):
    erased: int
    records: int


class Budget(Options):
    fits: int = Field(ge=0, le=1_000_000, examples=[80])


def _info(ttp: Ttp, row: sa.RowMapping) -> AttributeSetInfo:
    return AttributeSetInfo.model_validate({**row, "fit_budget": catalogue.budget_of(ttp, row)})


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
    created, records, warnings = await run_in_threadpool(store.upload, ttp, caller, name, table, spec)
    response.status_code = 201 if created else 200
    return Upload(name=name, records=records, warnings=warnings)


@router.get("/attribute-sets")
def list_attribute_sets(ttp: Service, caller: Calling) -> list[AttributeSetInfo]:
    """A custodian sees one insurer's sets; the operator sees all."""
    query = attribute_sets.select().order_by(attribute_sets.c.insurer, attribute_sets.c.name)
    if caller.role != "operator":
        query = query.where(attribute_sets.c.insurer == caller.insurer)
    with ttp.database.read() as connection:
        return [_info(ttp, row) for row in connection.execute(query).mappings()]


@router.get("/attribute-sets/{name}")
def get_attribute_set(name: PathName, ttp: Service, caller: Calling) -> AttributeSetInfo:
    with ttp.database.read() as connection:
        return _info(ttp, catalogue.get_row(connection, caller.insurer, name))


@router.post("/attribute-sets/{name}/erasures")
def erase_people(name: PathName, erasure: Erasure, ttp: Service, caller: Calling) -> Erased:
    """Ids travel in the body, so that they reach no proxy's log."""
    erased, records = store.erase(ttp, caller, name, erasure.ids)
    return Erased(erased=erased, records=records)


@router.delete("/attribute-sets/{name}", status_code=204)
def delete_attribute_set(name: PathName, ttp: Service, caller: Calling) -> None:
    store.delete(ttp, caller, name)


@router.put("/budgets/{insurer}/{name}")
def put_budget(insurer: PathName, name: PathName, budget: Budget, ttp: Service, caller: Calling) -> AttributeSetInfo:
    """Sets the total number of fits that one attribute set allows."""
    return _info(ttp, catalogue.set_budget(ttp, caller.token_id, insurer, name, budget.fits))


@router.get("/audit")
def read_audit(ttp: Service, after: Annotated[int, Query(ge=0, lt=1 << 31)] = 0) -> list[dict[str, Any]]:
    """Up to 1,000 entries after the given number."""
    with ttp.database.read() as connection:
        return audit.entries(connection, after, 1000)
