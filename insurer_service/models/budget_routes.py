"""The route that tells an actuary what is left of an attribute set's budget."""

from contextlib import closing
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from insurer_service.dependencies import Service
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from shared.errors import InputError, UnavailableError
from shared.messages import ReleaseBudget
from shared.options import ReleaseEpsilon
from shared.serving.app import PathName

router = APIRouter(prefix="/v1", tags=["models"])


class SetBudget(BaseModel):
    name: str
    private: bool
    fits_left: int = Field(description="On a private set, at the ε asked about.")
    release: ReleaseBudget | None = None


def budget_of(insurer: Insurer, name: str, release_epsilon: float | None) -> SetBudget:
    with closing(TtpClient(insurer)) as ttp:
        try:
            terms = ttp.terms(name, release_epsilon)
        except UnavailableError as error:
            raise UnavailableError(f"The TTP cannot be asked: {error}") from None
    if terms.release:
        return SetBudget(name=name, private=True, fits_left=terms.release.fits_left, release=terms.release)
    if terms.fits_left is None:
        raise InputError(terms.refusal or "The TTP is too old to tell its budget. Ask its operator to upgrade it.")
    return SetBudget(name=name, private=False, fits_left=terms.fits_left)


@router.get("/attribute-sets/{name}/budget")
def get_budget(
    name: PathName, insurer: Service, release_epsilon: Annotated[ReleaseEpsilon | None, Query()] = None
) -> SetBudget:
    """What is left, and what a fit at this ε would cost. Asking spends nothing."""
    return budget_of(insurer, name, release_epsilon)
