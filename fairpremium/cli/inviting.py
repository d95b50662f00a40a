"""A custodian's commands for asking people themselves."""

from pathlib import Path
from typing import Annotated

import typer

import fairpremium
from fairpremium.cli import console
from fairpremium.cli.remote import Connection, SetName
from shared.errors import InputError, counted

app = typer.Typer()


@app.command()
def invite(
    name: SetName,
    file: Annotated[Path, typer.Argument(help="A file with the id of each person to invite.")],
    spec: Annotated[Path, typer.Option(help="A spec with `id`, and a [sensitive] section that has `levels`.")],
    notice: Annotated[Path, typer.Option(help="A text file that says who is asking, and why.")],
    out: Annotated[Path, typer.Option(help="A new CSV file of ids and links, for a mail merge.")],
    connection: Connection,
    texts: Annotated[Path | None, typer.Option(help="A TOML file that replaces the page's wording.")] = None,
    valid_days: Annotated[float, typer.Option(help="How long the links can be used to answer.")] = 30,
    retention_days: Annotated[float | None, typer.Option(help="Erase each value after this many days.")] = None,
) -> None:
    """Make a link for each person, on which they report their own value. Only the ids are sent."""
    import polars as pl

    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.text_files import read_text, read_toml
    from fairpremium.inputs.uploads import read_file
    from shared.security.files import write_private
    from shared.tables.labels import read_ids
    from shared.tables.writer import to_csv

    wanted = SpecFile.read(spec).attributes
    if wanted.id is None or len(wanted.columns) > 1:
        raise InputError("The spec needs `id`, and one [sensitive] section.")
    if out.exists():
        raise InputError(f"{out} exists. New links would replace those in it, so give another file if you mean that.")
    table = read_file(file, wanted.input)
    ids = read_ids(table, wanted.id).unique(maintain_order=True).to_list()
    words = "\n".join(read_text(notice).strip().splitlines())
    wording = read_toml(texts) if texts else None
    # The TTP cannot show a link again, so the file must be writable before any is made.
    write_private(out, b"")
    out.unlink()
    with fairpremium.CustodianClient.from_connection(connection) as client:
        issued = client.invite(
            name,
            ids,
            wanted.columns[0].model_dump(mode="json"),
            words,
            texts=wording,
            valid_days=valid_days,
            retention_days=retention_days,
        )
    write_private(out, to_csv(pl.DataFrame(issued["invitations"])))
    console.warn([*table.layout.warnings, *issued["warnings"]])
    print(f"Wrote {len(ids):,} links to {out}. They can be used to answer for {valid_days:g} days.")


@app.command()
def retain(
    name: SetName,
    days: Annotated[float, typer.Option(help="It can be shortened later, but not lengthened.")],
    connection: Connection,
) -> None:
    """Erase each value of a set this many days after it was stored."""
    with fairpremium.CustodianClient.from_connection(connection) as client:
        found = client.retain(name, days)
    print(f"{name} keeps each value for {days:g} days, and holds {counted(found['records'], 'person', 'people')}")
