"""Client commands, for services that are already running."""

from pathlib import Path
from typing import Annotated, Any

import typer

import fairpremium
from fairpremium.cli import console
from fairpremium.cli.local import Export, SpecPath
from shared.errors import InputError

app = typer.Typer()
attributes = typer.Typer(help="A custodian's attribute sets at the TTP.", no_args_is_help=True)
model = typer.Typer(help="An actuary's models at the insurer service.", no_args_is_help=True)
for group_name, group in (("attributes", attributes), ("model", model)):
    app.add_typer(group, name=group_name)

Connection = Annotated[
    Path,
    typer.Option(
        envvar="FAIRPREMIUM_CONNECTION", help="The connection file that `up`, `token issue` or `connection` wrote."
    ),
]
Out = Annotated[Path | None, typer.Option(help="A file to write, instead of stdout.")]
ModelId = Annotated[str, typer.Argument(metavar="MODEL", help="The model's id, as `model fit` printed it.")]
SetName = Annotated[str, typer.Argument(help="The attribute set's name.")]
SetOption = Annotated[str, typer.Option(help="The name that the custodian gave the attribute set.")]
Distribution = Annotated[
    str, typer.Option(help="The groups' weights: empirical, unbiased, or such as female=0.5,male=0.5.")
]
Balance = Annotated[
    str, typer.Option(help="How premiums are made to add up to the claims: none, uniform or proportional.")
]


def named_values(items: list[str]) -> dict[str, str]:
    if not all("=" in item for item in items):
        raise InputError("Write each value as NAME=VALUE.")
    pairs = dict(item.split("=", 1) for item in items)
    if len(pairs) < len(items):
        raise InputError("A name is given twice.")
    return pairs


def _pricing(distribution: str, balance: str) -> dict[str, Any]:
    return {
        "distribution": named_values(distribution.split(",")) if "=" in distribution else distribution,
        "balance": balance,
    }


def _await(client: "fairpremium.InsurerClient", started: "fairpremium.Model") -> None:
    """Prints the id alone on stdout, for scripts, and first, so that a failed model can still be found."""
    print(started.id, flush=True)
    with console.progress() as progress:
        ready = client.wait(started.id, on_progress=lambda found: progress(found.progress or found.status))
    console.warn((ready.summary or {})["warnings"])


@attributes.command("put")
def put_attributes(
    name: SetName,
    file: Annotated[Path, typer.Argument(help="A file with each person's id and attribute.")],
    spec: Annotated[Path, typer.Option(help="A spec with `id` and a [sensitive] section.")],
    connection: Connection,
) -> None:
    """Create a set, or add people to it. Only the id and the sensitive columns are sent."""
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.uploads import attributes_upload

    sections = SpecFile.read(spec)
    with fairpremium.CustodianClient.from_connection(connection) as client:
        stored = client.upload(name, attributes_upload(sections, file), sections.attributes.model_dump(mode="json"))
    console.warn(stored.warnings)
    print(f"{stored.name} holds {stored.records:,} people")
    console.show_names_found(stored.names_found)


@attributes.command("list")
def list_attributes(connection: Connection) -> None:
    """List the sets, with their budgets."""
    with fairpremium.CustodianClient.from_connection(connection) as client:
        console.show_json(client.attribute_sets())


@attributes.command("make-private")
def make_private(
    name: SetName,
    release_epsilon: Annotated[float, typer.Option(help="The privacy budget, for all fits on the set together.")],
    connection: Connection,
    level: Annotated[
        list[str] | None, typer.Option(help="A rare level whose name may be public. May be repeated.")
    ] = None,
) -> None:
    """Make an exact set private, for good. Earlier fits are not covered."""
    with fairpremium.CustodianClient.from_connection(connection) as client:
        console.warn(client.make_private(name, release_epsilon, levels=level or ()).warnings)
    print(f"{name} is private")


@attributes.command("erase")
def erase_people(
    name: SetName,
    ids: Annotated[list[str], typer.Argument(help="The people's ids, as in the uploaded file.")],
    connection: Connection,
) -> None:
    """Erase people from a set."""
    with fairpremium.CustodianClient.from_connection(connection) as client:
        print(f"Erased {client.erase(name, ids):,} of {len(ids):,}")


@attributes.command("delete")
def delete_attributes(name: SetName, connection: Connection) -> None:
    """Delete a whole set."""
    with fairpremium.CustodianClient.from_connection(connection) as client:
        client.delete(name)


@model.command()
def fit(
    spec: SpecPath,
    attribute_set: SetOption,
    connection: Connection,
    policies: Annotated[Path | None, typer.Option(help="A file to upload, without its sensitive column.")] = None,
    portfolio: Annotated[str | None, typer.Option(help="The id of a portfolio already uploaded.")] = None,
    claims: Annotated[Path | None, typer.Option(help="A file of claims, joined as the spec's [claims] says.")] = None,
    areas: Annotated[Path | None, typer.Option(help="A file of areas, read as the spec's [territory] says.")] = None,
) -> None:
    """Fit a model, wait for it, and print its id."""
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.uploads import areas_upload, claims_upload, policies_upload

    sections = SpecFile.read(spec)
    wanted = sections.model.model_dump(mode="json")
    packed_claims, packed_areas = claims_upload(sections, claims), areas_upload(sections, areas)
    with fairpremium.InsurerClient.from_connection(connection) as client:
        if policies and not portfolio:
            portfolio = client.upload(policies_upload(sections, policies)).id
        elif policies or not portfolio:
            raise InputError("Give either --policies or --portfolio.")
        uploaded_claims = client.upload(packed_claims).id if packed_claims else None
        uploaded_areas = client.upload(packed_areas).id if packed_areas else None
        _await(client, client.fit(portfolio, attribute_set, wanted, claims=uploaded_claims, areas=uploaded_areas))


@model.command()
def budget(
    attribute_set: SetOption,
    connection: Connection,
    release_epsilon: Annotated[
        float | None, typer.Option(help="Show what a fit would cost if it spent this ε.")
    ] = None,
) -> None:
    """Print what is left of a set's budget, and what a fit would cost."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.show_json(client.budget(attribute_set, release_epsilon))


@app.command()
def upload(
    file: Annotated[Path, typer.Argument(help="A file of policies.")],
    connection: Connection,
    spec: Annotated[Path | None, typer.Option(help="For [input]; its sensitive columns are left out.")] = None,
) -> None:
    """Store a portfolio for several models to use, and print its id."""
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.uploads import read_file
    from shared.tables.text import fold

    sections = SpecFile.read(spec) if spec else SpecFile(file, {})
    table = read_file(file, sections.input)
    sensitive = [fold(column) for column in sections.sensitive_columns]
    with fairpremium.InsurerClient.from_connection(connection) as client:
        stored = client.upload(table.only([name for name in table.names if fold(name) not in sensitive]).pack())
    console.warn(stored.warnings)
    print(stored.id)


@model.command()
def reprice(
    source: ModelId, connection: Connection, distribution: Distribution = "empirical", balance: Balance = "none"
) -> None:
    """Make a model with other pricing from the same fit, and print its id."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _await(client, client.reprice(source, _pricing(distribution, balance)))


@model.command()
def adopt(
    source: ModelId,
    alternative: Annotated[str, typer.Argument(help="without, capped, refitted, rebuilt or fair.")],
    connection: Connection,
) -> None:
    """Make a model from one of an audit's alternatives, and print its id."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _await(client, client.adopt(source, alternative))


@model.command()
def combine(
    perils: Annotated[list[str], typer.Argument(help="For each peril: FREQUENCY,SEVERITY or one pure-premium model.")],
    connection: Connection,
    distribution: Distribution = "empirical",
    balance: Balance = "none",
) -> None:
    """Make a whole premium from fitted models, and print its id."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        _await(client, client.combine([peril.split(",") for peril in perils], _pricing(distribution, balance)))


@model.command("show")
def show_model(source: ModelId, connection: Connection) -> None:
    """Print a model's status and summary."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.show_json(vars(client.model(source)))


@model.command()
def prices(
    source: ModelId,
    connection: Connection,
    policies: Annotated[
        Path | None, typer.Option(help="A new file to price, instead of the model's portfolio.")
    ] = None,
    spec: Annotated[Path | None, typer.Option(help="For the new file's [input] section.")] = None,
    out: Out = None,
) -> None:
    """Write each policy's fair price, unaware price and best estimates, as CSV."""
    from fairpremium.inputs.specfile import SpecFile

    options = SpecFile.read(spec).input.model_dump() if spec else None
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.deliver(client.prices(source, policies, input=options), out)


@model.command()
def levels(source: ModelId, connection: Connection, out: Out = None) -> None:
    """Write the exposure, claims and mean prices of every level of every factor, as CSV."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.deliver(client.levels(source), out)


@model.command()
def intervals(source: ModelId, connection: Connection, out: Out = None) -> None:
    """Write each fair price's standard error and 95% interval."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.deliver(client.intervals(source), out)


@model.command()
def coefficients(source: ModelId, connection: Connection, out: Out = None) -> None:
    """Write the heads' coefficients and standard errors."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.deliver(client.coefficients(source), out)


@model.command()
def report(source: ModelId, connection: Connection, out: Out = None) -> None:
    """Write the model's report, as one HTML page."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        console.deliver(client.report(source), out)


@model.command()
def export(
    source: ModelId,
    format: Annotated[Export, typer.Option(help="The format that the rating engine loads, or xlsx for a workbook.")],
    out: Annotated[Path, typer.Option(help="The file to write.")],
    connection: Connection,
) -> None:
    """Export a model for a rating engine, or for filing."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        out.write_bytes(client.export(source, format.value))


@model.command("delete")
def delete_model(
    source: ModelId,
    connection: Connection,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check that it could be deleted.")] = False,
) -> None:
    """Delete a model with its reviews, unless a tariff or another model needs it."""
    with fairpremium.InsurerClient.from_connection(connection) as client:
        client.delete_model(source, dry_run=dry_run)
    if dry_run:
        print("Nothing was changed. The model could be deleted")


@app.command()
def quote(
    factors: Annotated[list[str], typer.Argument(help="FACTOR=VALUE for each rating factor.")],
    connection: Connection,
    model: Annotated[str | None, typer.Option(help="The id of the model to quote.")] = None,
    tariff: Annotated[str | None, typer.Option(help="The name of the tariff to quote.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Also show how each factor changes the price.")] = False,
    on: Annotated[
        str | None, typer.Option(help="Quote the tariff's model of this date or time. No zone means UTC.")
    ] = None,
) -> None:
    """Quote one policy from a model or a named tariff."""
    if (model is None) == (tariff is None):
        raise InputError("Give either --model or --tariff.")
    if on and model:
        raise InputError("--on picks a tariff's model, so it goes with --tariff.")
    policies = [named_values(factors)]
    with fairpremium.InsurerClient.from_connection(connection) as client:
        if model is None:
            answer = client.quote_tariff(str(tariff), policies, explain=explain, on=on)
        else:
            answer = client.quote(model, policies, explain=explain)
    console.show_json(vars(answer))
