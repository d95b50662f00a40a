"""Routes for portfolios."""

from fastapi import APIRouter, Request
from starlette.concurrency import run_in_threadpool

from insurer_service.dependencies import Service, uploaded_table
from insurer_service.portfolios import store
from insurer_service.portfolios.store import Portfolio
from insurer_service.schema import portfolios
from shared.serving.app import IdempotencyKey, PathName
from shared.serving.bodies import upload_schema

router = APIRouter(prefix="/v1/portfolios", tags=["portfolios"])


@router.post("", status_code=201, openapi_extra=upload_schema("input", '{"decimal": ","}'))
async def create_portfolio(request: Request, insurer: Service, idempotency_key: IdempotencyKey = None) -> Portfolio:
    """Takes CSV, TSV, gzip, Parquet or xlsx. Leave the sensitive column out: the file is stored whole.

    A file of claims or of areas is uploaded the same way.
    """
    return await run_in_threadpool(store.create, insurer, await uploaded_table(request, insurer), idempotency_key)


@router.get("")
def list_portfolios(insurer: Service) -> list[Portfolio]:
    with insurer.database.read() as connection:
        rows = connection.execute(portfolios.select().order_by(portfolios.c.created_at)).mappings()
        return [Portfolio.model_validate(dict(row)) for row in rows]


@router.get("/{id}")
def get_portfolio(id: PathName, insurer: Service) -> Portfolio:
    with insurer.database.read() as connection:
        return store.describe(connection, id)
