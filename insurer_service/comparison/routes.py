"""The route that compares two models."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query

from insurer_service.comparison.figures import compare
from insurer_service.dependencies import Service
from insurer_service.models.extract import Source
from shared.errors import InputError
from shared.options import Name

router = APIRouter(prefix="/v1", tags=["tariffs"])


def _comparison(
    insurer: Service,
    old: Annotated[Name, Query(description="The model to start from, such as the one in force.")],
    new: Annotated[Name, Query(description="The model that would replace it.")],
    portfolio: Annotated[Name | None, Query(description="The default is the new model's own.")] = None,
    claims: Annotated[Name | None, Query(description="That portfolio's file of claims.")] = None,
    as_of: Annotated[date | None, Query(description="That portfolio's date.")] = None,
) -> dict[str, Any]:
    if portfolio is None and (claims or as_of):
        raise InputError("`claims` and `as_of` describe a portfolio, so give `portfolio` too.")
    return compare(insurer, old, new, Source(portfolio, claims, as_of) if portfolio else None)


Comparison = Annotated[dict[str, Any], Depends(_comparison)]


@router.get("/comparisons")
def get_comparison(figures: Comparison) -> dict[str, Any]:
    """Two models on one portfolio. Nothing is stored."""
    return figures
