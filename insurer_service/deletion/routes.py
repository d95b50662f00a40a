"""Routes that delete."""

from fastapi import APIRouter, Request

from insurer_service.deletion import models, portfolios
from insurer_service.dependencies import DryRun, Service
from shared.serving.app import PathName

router = APIRouter(prefix="/v1")


@router.delete("/models/{id}", status_code=204, tags=["models"])
def delete_model(id: PathName, request: Request, insurer: Service, dry_run: DryRun) -> None:
    """Its reviews go too, and the fits that were made for it. 409 while a tariff or another model needs it."""
    request.app.state.desk.deleted(models.delete_model(insurer, id, dry_run=dry_run))


@router.delete("/portfolios/{id}", status_code=204, tags=["portfolios"])
def delete_portfolio(id: PathName, insurer: Service) -> None:
    """Its models still quote, and can be reviewed. Their prices, intervals, reports, tables and repricings need it."""
    portfolios.delete_portfolio(insurer, id)
