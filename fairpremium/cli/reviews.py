"""Commands that compare two models, and that review one on newer data."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

import fairpremium
from fairpremium.cli import console
from fairpremium.cli.remote import Connection, ModelId
from shared.errors import InputError, counted, percent

app = typer.Typer()

AsOf = Annotated[
    datetime | None, typer.Option(formats=["%Y-%m-%d"], help="The date of the extract, if the spec reads dates.")
]
Page = Annotated[Path | None, typer.Option(help="Also write an HTML page to this file.")]
_LISTED_SEGMENTS = 3


def _change(share: float) -> str:
    return percent(share, signed=True)


def _show_comparison(figures: dict[str, Any]) -> None:
    console.warn(figures["warnings"])
    quantiles = figures["price_changes"]["quantiles"]
    print(f"The total premium changes by {_change(figures['total_premium']['change'])}.")
    print(f"Nine tenths of the exposure moves by {_change(quantiles['5%'])} to {_change(quantiles['95%'])}.")
    for words, key in (("Falling most", "falling_most"), ("Rising most", "rising_most")):
        segments = figures["segments"][key][:_LISTED_SEGMENTS]
        named = [f"{each['factor']} {each['label']} ({_change(each['change'])})" for each in segments]
        print(f"{words}: {', '.join(named) or 'none'}.")
    if deviance := figures["held_out_deviance"]:
        is_clear = deviance["difference"]["low"] > 0 or deviance["difference"]["high"] < 0
        judgement = "which is more than chance explains" if is_clear else "which chance could explain"
        print(f"The held-out deviance goes from {deviance['old']:.5g} to {deviance['new']:.5g}, {judgement}.")
    for side in ("old", "new"):
        for audit in figures[side]["audits"]:
            print(f"For the {side} model, the audit of {audit['subject']} says: {audit['verdict']}.")


@app.command()
def compare(
    old: Annotated[str, typer.Argument(help="The id of the model to start from, such as the one in force.")],
    new: Annotated[str, typer.Argument(help="The id of the model that would replace it.")],
    connection: Connection,
    portfolio: Annotated[
        str | None, typer.Option(help="The id that `upload` printed. The default is the new model's portfolio.")
    ] = None,
    claims: Annotated[str | None, typer.Option(help="The id of that portfolio's uploaded file of claims.")] = None,
    as_of: AsOf = None,
    page: Page = None,
    as_json: console.AsJson = False,
) -> None:
    """Compare two models' prices, deviances and audits on one portfolio."""
    day = as_of.date() if as_of else None
    with fairpremium.InsurerClient.from_connection(connection) as client:
        figures = client.compare(old, new, portfolio, claims=claims, as_of=day)
        if page:
            page.write_bytes(client.comparison_page(old, new, portfolio, claims=claims, as_of=day))
    if as_json:
        console.show_json(figures)
    else:
        _show_comparison(figures)


def _confirm_cost(cost: dict[str, Any], is_confirmed: bool) -> None:
    if not cost["is_covered"]:
        raise InputError(cost["sentence"])
    console.say(cost["sentence"])
    if is_confirmed:
        return
    if not sys.stdin.isatty():
        raise InputError("Nothing was spent. Add --yes to go on.")
    typer.confirm("Go on?", abort=True, err=True)


def _ratio(review: dict[str, Any], key: str = "actual_over_expected") -> str:
    return "{estimate:.3f} (95% interval {low:.3f} to {high:.3f})".format(**review[key])


def _show_review(review: dict[str, Any]) -> None:
    console.warn(review["warnings"])
    print(f"On {counted(review['rows'], 'policy', 'policies')}, actual over expected claims is {_ratio(review)}.")
    if review["frequency"]:
        print(f"For the number of claims, it is {_ratio(review, 'frequency')}.")
    for alarm in review["alarms"]:
        print(f"Alarm: {alarm['message']}")
    if not review["alarms"]:
        print("There is no alarm.")
    if review["audit"] and review["audit"]["verdict"]:
        print(f"The audit of this model's price says: {review['audit']['verdict']}.")
        print(*review["audit"]["findings"], sep="\n")


def _with_audit(client: "fairpremium.InsurerClient", review: dict[str, Any]) -> dict[str, Any]:
    """Wait for the review's audit. If that fails, the review's other figures still hold."""
    try:
        with console.progress() as progress:
            client.wait(review["audit"]["model"], on_progress=lambda found: progress(found.progress or found.status))
    except fairpremium.ServiceError:
        _show_review(review)
        raise
    return next(each for each in client.reviews(review["model"]) if each["id"] == review["id"])


@contextmanager
def _blaming(spec: Path | None) -> Iterator[None]:
    """The file may well have the column that the service misses, if this is another model's spec."""
    try:
        yield
    except fairpremium.ServiceError as error:
        if spec and "has no column" in error.detail:
            raise InputError(f"{error.detail} Only the columns that {spec} names were sent.") from None
        raise


@app.command()
def review(
    source: ModelId,
    connection: Connection,
    policies: Annotated[Path | None, typer.Option(help="A file of newer policies. It needs --spec.")] = None,
    portfolio: Annotated[str | None, typer.Option(help="The id of a portfolio already uploaded.")] = None,
    claims: Annotated[Path | None, typer.Option(help="Their file of claims. It needs --spec.")] = None,
    spec: Annotated[Path | None, typer.Option(help="The model's spec, which says what columns to send.")] = None,
    as_of: AsOf = None,
    attribute_set: Annotated[str | None, typer.Option(help="Also audit the model's price, with this set.")] = None,
    release_epsilon: Annotated[float | None, typer.Option(help="What that audit spends on a private set.")] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Accept the audit's cost without being asked.")] = False,
    as_json: console.AsJson = False,
) -> None:
    """Hold a model against newer claims, and keep the review."""
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.uploads import claims_upload, newer_policies_upload

    if (policies is None) == (portfolio is None):
        raise InputError("Give either --policies or --portfolio.")
    if spec is None and (policies or claims):
        raise InputError("Give the model's --spec too, so that only the columns that it uses are sent.")
    sections = SpecFile.read(spec) if spec else None
    packed = newer_policies_upload(sections, policies) if sections and policies else None
    packed_claims = claims_upload(sections, claims) if sections else None
    with fairpremium.InsurerClient.from_connection(connection) as client:
        if attribute_set:
            _confirm_cost(client.audit_cost(source, attribute_set, release_epsilon), yes)
        with _blaming(spec if packed else None):
            found = client.review(
                source,
                client.upload(packed).id if packed else str(portfolio),
                claims=client.upload(packed_claims).id if packed_claims else None,
                as_of=as_of.date() if as_of else None,
                attribute_set=attribute_set,
                release_epsilon=release_epsilon,
            )
        if found["audit"]:
            found = _with_audit(client, found)
    if as_json:
        console.show_json(found)
    else:
        _show_review(found)


def _row(review: dict[str, Any]) -> list[object]:
    audit = (review["audit"]["verdict"] or review["audit"]["status"]) if review["audit"] else ""
    return [review["created_at"][:10], f"{review['rows']:,}", _ratio(review), len(review["alarms"]), audit]


@app.command()
def reviews(source: ModelId, connection: Connection, page: Page = None, as_json: console.AsJson = False) -> None:
    """List a model's reviews. The page shows their trend."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        found = client.reviews(source)
        if page:
            page.write_bytes(client.trend(source))
    if as_json:
        console.show_json(found)
    else:
        console.show_table(["Made on", "Policies", "Actual over expected", "Alarms", "Audit"], map(_row, found), (0, 4))
