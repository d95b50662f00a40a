"""Routes that show and change named tariffs."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Request
from pydantic import AfterValidator, Field

from insurer_service.dependencies import DryRun, Service
from insurer_service.tariffs import changes, history
from insurer_service.tariffs.changes import Call, with_next_change_checked
from insurer_service.tariffs.moments import Moment
from insurer_service.tariffs.records import PromotionRecord, Status, Tariff
from shared.options import Name, Options
from shared.serving.app import Calling, IdempotencyKey, PathName

router = APIRouter(prefix="/v1", tags=["tariffs"])


def _readable(reason: str) -> str:
    if not reason.strip() or not "".join(reason.split()).isprintable():
        raise ValueError("give a reason in words")
    return reason.strip()


Reason = Annotated[str, Field(max_length=2000, examples=["The rates for 2027"]), AfterValidator(_readable)]
Number = Annotated[int, Path(description="The promotion's number within its tariff.")]


class Promotion(Options):
    model: Name = Field(examples=["0f8fad5bd9cb469fa16570867728950e"])
    effective_from: Moment | None = Field(None, description="The default is now. A time with no zone is in UTC.")
    reason: Reason | None = None
    dry_run: bool = Field(False, description="As in the query, which an earlier release would ignore.")


class Decision(Options):
    reason: Reason


class Remark(Options):
    reason: Reason | None = None


async def _refreshing_quotes(request: Request) -> AsyncIterator[None]:
    """This replica's next quote sees the change. The others see it within a second."""
    yield
    request.app.state.desk.switched()


CHANGES_QUOTES = [Depends(_refreshing_quotes, scope="function")]


@router.put("/tariffs/{name}", dependencies=CHANGES_QUOTES)
def promote_model(name: PathName, body: Promotion, insurer: Service, caller: Calling, dry_run: DryRun) -> Tariff:
    """Checks a ready model, and puts it in force under this name. It may first wait for approval, or for its date."""
    call = Call(insurer, name, caller, body.reason, dry_run or body.dry_run)
    return with_next_change_checked(insurer, changes.promote(call, body.model, body.effective_from))


@router.post("/tariffs/{name}/promotions/{number}/approval", dependencies=CHANGES_QUOTES)
def approve_promotion(
    name: PathName, number: Number, body: Decision, insurer: Service, caller: Calling, dry_run: DryRun
) -> Tariff:
    """For someone other than the person who asked."""
    call = Call(insurer, name, caller, body.reason, dry_run)
    return with_next_change_checked(insurer, changes.approve(call, number))


@router.post("/tariffs/{name}/promotions/{number}/rejection")
def reject_promotion(
    name: PathName, number: Number, body: Decision, insurer: Service, caller: Calling, dry_run: DryRun
) -> Tariff:
    """For someone other than the person who asked."""
    return changes.reject(Call(insurer, name, caller, body.reason, dry_run), number)


@router.post("/tariffs/{name}/promotions/{number}/cancellation", dependencies=CHANGES_QUOTES)
def cancel_promotion(
    name: PathName, number: Number, insurer: Service, caller: Calling, dry_run: DryRun, body: Remark | None = None
) -> Tariff:
    """For a promotion that waits for approval or for its date."""
    call = Call(insurer, name, caller, body.reason if body else None, dry_run)
    return with_next_change_checked(insurer, changes.cancel(call, number))


@router.post("/tariffs/{name}/rollback", dependencies=CHANGES_QUOTES)
def roll_back_tariff(
    name: PathName,
    insurer: Service,
    caller: Calling,
    dry_run: DryRun,
    body: Remark | None = None,
    idempotency_key: IdempotencyKey = None,
) -> Tariff:
    """Puts the previous model back in force, at once. Scheduled changes stay, and the answer warns of them."""
    call = Call(insurer, name, caller, body.reason if body else None, dry_run)
    return with_next_change_checked(insurer, changes.roll_back(call, idempotency_key))


@router.get("/tariffs")
def list_tariffs(insurer: Service) -> list[Tariff]:
    """Those that have a model in force."""
    with insurer.database.read() as connection:
        return history.describe_all(connection)


@router.get("/tariffs/{name}")
def get_tariff(name: PathName, insurer: Service) -> Tariff:
    with insurer.database.read() as connection:
        return history.describe(connection, name)


@router.get("/promotions")
def list_promotions(
    insurer: Service,
    tariff: Annotated[Name | None, Query(description="The default is every tariff.")] = None,
    status: Annotated[Status | None, Query()] = None,
) -> list[PromotionRecord]:
    """Every promotion that was asked for, whatever became of it."""
    with insurer.database.read() as connection:
        states = [history.current_state(connection, tariff)] if tariff else history.all_states(connection)
    return [each for state in states for each in state.promotions if status in (None, each.status)]
