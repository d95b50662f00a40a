"""Routes that show the sets with their budgets, and that let the operator raise those."""

import sqlalchemy as sa
from fastapi import APIRouter
from pydantic import BaseModel, Field

from shared.messages import ReleaseBudget
from shared.options import Options, ReleaseEpsilon
from shared.serving.app import Calling, PathName
from ttp_service.custody import catalogue
from ttp_service.dependencies import Service
from ttp_service.party import Ttp
from ttp_service.release import ledger
from ttp_service.schema import attribute_sets

router = APIRouter(prefix="/v1", tags=["custody"])


class AttributeSetInfo(BaseModel):
    name: str
    insurer: str
    records: int
    fits_spent: int
    fit_budget: int
    release: ReleaseBudget | None = Field(None, description="For a private set, whose fits are not counted.")


class Budget(Options):
    fits: int = Field(ge=0, le=1_000_000, examples=[80])


class RaisedRelease(Options):
    release_epsilon: ReleaseEpsilon = Field(examples=[6])


def _info(ttp: Ttp, row: sa.RowMapping) -> AttributeSetInfo:
    with ttp.database.read() as connection:
        release = None if row["release_epsilon"] is None else ledger.statement(connection, row)
    return AttributeSetInfo.model_validate({**row, "fit_budget": catalogue.budget_of(ttp, row), "release": release})


@router.get("/attribute-sets")
def list_attribute_sets(ttp: Service, caller: Calling) -> list[AttributeSetInfo]:
    """A custodian sees one insurer's sets; the operator sees all."""
    query = attribute_sets.select().order_by(attribute_sets.c.insurer, attribute_sets.c.name)
    if caller.role != "operator":
        query = query.where(attribute_sets.c.insurer == caller.insurer)
    with ttp.database.read() as connection:
        rows = connection.execute(query).mappings().all()
    return [_info(ttp, row) for row in rows]


@router.get("/attribute-sets/{name}")
def get_attribute_set(name: PathName, ttp: Service, caller: Calling) -> AttributeSetInfo:
    with ttp.database.read() as connection:
        row = catalogue.get_row(connection, caller.insurer, name)
    return _info(ttp, row)


@router.put("/budgets/{insurer}/{name}")
def put_budget(insurer: PathName, name: PathName, budget: Budget, ttp: Service, caller: Calling) -> AttributeSetInfo:
    """Sets the total number of fits that one exact set allows."""
    return _info(ttp, catalogue.set_budget(ttp, caller.token_id, insurer, name, budget.fits))


@router.put("/budgets/{insurer}/{name}/release")
def put_release_budget(
    insurer: PathName, name: PathName, budget: RaisedRelease, ttp: Service, caller: Calling
) -> AttributeSetInfo:
    """Raises a private set's ε, which weakens its promise to that ε."""
    return _info(ttp, ledger.raise_budget(ttp, caller.token_id, insurer, name, budget.release_epsilon))
