"""Routes that show the sets with their budgets, and that change their budgets and retention periods."""

import sqlalchemy as sa
from fastapi import APIRouter
from pydantic import BaseModel, Field

from shared.messages import ReleaseBudget
from shared.options import Options, ReleaseEpsilon, is_none
from shared.serving.app import Calling, PathName
from ttp_service.custody import catalogue, retention
from ttp_service.custody.self_reports.counts import SelfReports, count_responses
from ttp_service.custody.spec import RetentionDays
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
    retention_days: float | None = Field(None, exclude_if=is_none, description="How long each value is kept.")
    self_reports: SelfReports | None = Field(None, exclude_if=is_none, description="Once someone has been invited.")


class Retention(Options):
    days: RetentionDays = Field(examples=[730])


class Budget(Options):
    fits: int = Field(ge=0, le=1_000_000, examples=[80])


class RaisedRelease(Options):
    release_epsilon: ReleaseEpsilon = Field(examples=[6])


def _info(ttp: Ttp, row: sa.RowMapping) -> AttributeSetInfo:
    with ttp.database.read() as connection:
        release = None if row["release_epsilon"] is None else ledger.statement(connection, row)
        self_reports = None if row["link_changes"] is None else count_responses(connection, row["id"])
    more = {"fit_budget": catalogue.budget_of(ttp, row), "release": release, "self_reports": self_reports}
    return AttributeSetInfo.model_validate({**row, **more})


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


@router.put("/attribute-sets/{name}/retention")
def put_retention(name: PathName, period: Retention, ttp: Service, caller: Calling) -> AttributeSetInfo:
    """Erases each value this long after it was stored. The period can be shortened later, but not lengthened."""
    return _info(ttp, retention.retain(ttp, caller, caller.insurer, name, period.days))


@router.put("/budgets/{insurer}/{name}")
def put_budget(insurer: PathName, name: PathName, budget: Budget, ttp: Service, caller: Calling) -> AttributeSetInfo:
    """Sets the total number of fits that one exact set allows."""
    return _info(ttp, catalogue.set_budget(ttp, caller, insurer, name, budget.fits))


@router.put("/budgets/{insurer}/{name}/release")
def put_release_budget(
    insurer: PathName, name: PathName, budget: RaisedRelease, ttp: Service, caller: Calling
) -> AttributeSetInfo:
    """Raises a private set's ε, which weakens its promise to that ε."""
    return _info(ttp, ledger.raise_budget(ttp, caller, insurer, name, budget.release_epsilon))
