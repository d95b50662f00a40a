"""Commands for named tariffs."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any

import typer

import fairpremium
from fairpremium.cli import console
from fairpremium.cli.remote import Connection, ModelId

app = typer.Typer(help="Tariffs: names that rating engines quote, each pointing to a model.", no_args_is_help=True)

TariffName = Annotated[str, typer.Argument(help="The name that rating engines quote, such as motor.")]
Number = Annotated[int, typer.Argument(help="The promotion's number, as `tariff promotions` shows it.")]
Reason = Annotated[str, typer.Option(help="Why, for the record.")]
OptionalReason = Annotated[str | None, typer.Option(help="Why, for the record.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the warnings, and change nothing.")]


class Status(StrEnum):
    waiting = "waiting"
    scheduled = "scheduled"
    applied = "applied"
    rejected = "rejected"
    cancelled = "cancelled"


def _when(moment: str | None) -> str:
    return f"{datetime.fromisoformat(moment):%Y-%m-%d %H:%M:%S} UTC" if moment else "approval"


def _outcome(tariff: dict[str, Any]) -> str:
    name, promotion = tariff["name"], tariff.get("promotion")
    if promotion is None or promotion["status"] == "applied":
        return f"{name} is now model {tariff['model']}"
    if promotion["status"] == "scheduled":
        return f"Promotion {promotion['number']} of {name} is scheduled for {_when(promotion['effective_from'])}"
    state = "waits for approval" if promotion["status"] == "waiting" else f"is {promotion['status']}"
    if promotion["status"] == "waiting" and promotion["effective_from"]:
        state += f", to start at {_when(promotion['effective_from'])}"
    return f"Promotion {promotion['number']} of {name} {state}"


def _show_outcome(tariff: dict[str, Any], *, dry_run: bool = False) -> None:
    console.warn(tariff.get("warnings", []))
    print(f"Nothing was changed. Without --dry-run: {_outcome(tariff)}" if dry_run else _outcome(tariff))


@app.command()
def promote(
    name: TariffName,
    source: ModelId,
    connection: Connection,
    effective_from: Annotated[
        str | None, typer.Option(help="A date or time, such as 2027-01-01T00:00+01:00. No zone means UTC.")
    ] = None,
    reason: OptionalReason = None,
    dry_run: DryRun = False,
) -> None:
    """Check a model against the one in force, and put it in force under a name."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        answer = client.promote(name, source, effective_from=effective_from, reason=reason, dry_run=dry_run)
    _show_outcome(answer, dry_run=dry_run)


@app.command()
def approve(name: TariffName, number: Number, reason: Reason, connection: Connection, dry_run: DryRun = False) -> None:
    """Approve a promotion that someone else asked for."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _show_outcome(client.approve(name, number, reason, dry_run=dry_run), dry_run=dry_run)


@app.command()
def reject(name: TariffName, number: Number, reason: Reason, connection: Connection) -> None:
    """Reject a promotion that someone else asked for."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _show_outcome(client.reject(name, number, reason))


@app.command()
def cancel(name: TariffName, number: Number, connection: Connection, reason: OptionalReason = None) -> None:
    """Cancel a promotion that waits for approval or for its date."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _show_outcome(client.cancel_promotion(name, number, reason))


@app.command()
def rollback(name: TariffName, connection: Connection, reason: OptionalReason = None) -> None:
    """Put the previous model back in force, at once."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _show_outcome(client.roll_back(name, reason=reason))


def _row(promotion: dict[str, Any]) -> list[object]:
    asker = promotion["asked"]["person"] or f"token {promotion['asked']['token']}"
    start = _when(promotion["effective_from"])
    return [promotion["name"], promotion["number"], promotion["status"], start, asker, promotion["model"]]


@app.command()
def promotions(
    connection: Connection,
    name: Annotated[str | None, typer.Argument(help="The tariff's name. The default is every tariff.")] = None,
    status: Annotated[Status | None, typer.Option(help="List only the promotions in this state.")] = None,
    as_json: console.AsJson = False,
) -> None:
    """List the promotions: those that wait, those that are scheduled, and earlier ones."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        found = client.promotions(name, status=status.value if status else None)
    if as_json:
        console.show_json(found)
    else:
        console.show_table(["Tariff", "Number", "Status", "From", "Asked by", "Model"], map(_row, found), range(6))


@app.command("show")
def show_tariff(name: TariffName, connection: Connection) -> None:
    """Print the model in force, the history, and the pending promotions."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.show_json(client.tariff(name))
