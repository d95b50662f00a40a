"""Routes for a model's report."""

from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from insurer_service.dependencies import Service
from insurer_service.models import store
from insurer_service.models.routes import CsvResponse
from insurer_service.report.figures import report_figures
from insurer_service.report.levels import levels_csv
from insurer_service.report.page import POLICY, render_report
from shared.serving.app import PathName

router = APIRouter(prefix="/v1", tags=["models"])


@router.get("/models/{id}/report", response_class=HTMLResponse)
def get_report(id: PathName, insurer: Service) -> Response:
    """One self-contained page."""
    return HTMLResponse(render_report(report_figures(insurer, id)), headers={"Content-Security-Policy": POLICY})


@router.get("/models/{id}/figures")
def get_figures(id: PathName, insurer: Service) -> dict[str, Any]:
    """The report's figures as JSON."""
    return report_figures(insurer, id)


@router.get("/models/{id}/levels", response_class=CsvResponse)
def get_levels(id: PathName, insurer: Service) -> Response:
    """The exposure, claims and mean prices of every level of every factor."""
    with insurer.database.read() as connection:
        store.plan_of(connection, id).require_own_fit("have a table of levels")
    headers = {"Content-Disposition": 'attachment; filename="levels.csv"'}
    return CsvResponse(levels_csv(report_figures(insurer, id)), headers=headers)
