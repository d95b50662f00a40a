"""Routes for a model's report, and for the other pages."""

from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from insurer_service.comparison.routes import Comparison
from insurer_service.dependencies import Service
from insurer_service.models import store
from insurer_service.models.routes import CsvResponse
from insurer_service.report.figures import report_figures
from insurer_service.report.levels import levels_csv
from insurer_service.report.page import POLICY, render_comparison, render_report
from insurer_service.report.trend import render_trend
from insurer_service.reviews import store as reviews
from shared.serving.app import PathName

router = APIRouter(prefix="/v1", tags=["models"])


def _page(html: str) -> Response:
    return HTMLResponse(html, headers={"Content-Security-Policy": POLICY})


@router.get("/models/{id}/report", response_class=HTMLResponse)
def get_report(id: PathName, insurer: Service) -> Response:
    """One self-contained page."""
    return _page(render_report(report_figures(insurer, id)))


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


@router.get("/models/{id}/trend", response_class=HTMLResponse)
def get_trend(id: PathName, insurer: Service) -> Response:
    """The model's reviews over time, as one self-contained page."""
    return _page(render_trend(id, reviews.describe_all(insurer, id)))


@router.get("/comparisons/page", response_class=HTMLResponse)
def get_comparison_page(figures: Comparison) -> Response:
    """Two models on one portfolio, as one self-contained page."""
    return _page(render_comparison(figures))
