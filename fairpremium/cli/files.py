"""Commands that need no service."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fairpremium.cli import console
from shared.errors import InputError

app = typer.Typer()
_EPSILONS = [0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0]
_EPSILONS_FOR_NAMES = [2.0, 3.0, 4.0]


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A file of policies.")],
    out: Annotated[Path | None, typer.Option(help="Write the starter spec here, instead of printing it.")] = None,
    claims: Annotated[Path | None, typer.Option(help="A file of claims, to be joined to the policies.")] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The text encoding, such as cp1250, if it is not UTF-8 or Windows-1252.")
    ] = None,
    delimiter: Annotated[
        str | None, typer.Option(help="The character between cells, if it is not a comma, semicolon, tab or bar.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, . or , if the file leaves it open.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook to read.")] = None,
    header_row: Annotated[int | None, typer.Option(help="The number of the line that has the columns' names.")] = None,
) -> None:
    """Show a file's columns as they are understood, and write a starter spec."""
    from fairpremium.inputs.uploads import read_file
    from fairpremium.inspecting.starter_spec import Inspection
    from shared.tables.table import InputOptions

    given = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet, "header_row": header_row}
    options = InputOptions.model_validate(given)
    table = read_file(file, options)
    claim_table = read_file(claims, InputOptions()) if claims else None
    found = Inspection.of(table, options, claim_table)
    for own, columns, noun in ((table, found.columns, "rows"), (claim_table, found.claim_columns, "rows of claims")):
        if own:
            console.warn(own.layout.warnings)
            print(f"{own.rows:,} {noun}")
            rows = ((c.name, c.kind, f"{c.distinct:,}", f"{c.empty:,}", c.detail) for c in columns)
            console.show_table(["Column", "Read as", "Distinct", "Empty", "Values"], rows, (0, 1, 4))
    if out is None:
        print(found.spec, end="")
        return
    with out.open("x", encoding="utf-8") as target:
        target.write(found.spec)
    print(f"Wrote a starter spec to {out}" + (f". Lines that are marked unsure: {found.doubts}" * bool(found.doubts)))


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


@app.command()
def privatize(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="Only `id` and [sensitive] are read.")],
    attributes: Annotated[Path, typer.Option(help="Ids, and true values or names.")],
    out: Annotated[Path, typer.Option(help="A new CSV file of ids and noisy values.")],
) -> None:
    """Randomize an attribute on this machine, once per person.

    It prints the [sensitive] section with which to upload the result.
    """
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.inputs.uploads import read_file
    from fairpremium.randomizing.privatizing import privatize_table
    from shared.security.files import write_private
    from shared.tables.writer import to_csv

    wanted = SpecFile.read(spec).attributes
    if wanted.id is None:
        raise InputError("The spec needs `id`, so that each person is randomized once.")
    if out.exists():
        raise InputError(f"{out} exists. Keep using it: a second draw for the same people would weaken ε.")
    frame, sections, warnings = privatize_table(read_file(attributes, wanted.input), wanted.id, wanted.columns)
    write_private(out, to_csv(frame))
    console.warn(warnings)
    console.say(f"Wrote {frame.height:,} people to {out}. Upload it with:")
    for section in sections:
        print("[sensitive]" if len(sections) == 1 else "[[sensitive]]")
        print("\n".join(f"{key} = {_toml(value)}" for key, value in section.items()))


def _shares(text: str) -> list[float]:
    try:
        return [float(share) for share in text.split(",")]
    except ValueError:
        raise InputError("--shares takes numbers between commas, such as 0.45,0.55.") from None


@app.command()
def plan(
    policies: Annotated[int, typer.Option(min=1, help="Policies with an attribute record.")],
    claim_rate: Annotated[float, typer.Option(help="Claims per policy.")],
    shares: Annotated[str, typer.Option(help="The groups' shares, such as 0.45,0.55.")],
    epsilon: Annotated[
        list[float] | None, typer.Option(help="An ε of randomized response to try. May be repeated.")
    ] = None,
    keep_probability: Annotated[
        list[float] | None, typer.Option(help="In place of --epsilon. May be repeated.")
    ] = None,
    release_epsilon: Annotated[
        list[float] | None, typer.Option(help="What one fit spends on a private set. May be repeated.")
    ] = None,
    coefficients: Annotated[int, typer.Option(min=1, help="Free coefficients in the tariff.")] = 20,
    proxy_strength: Annotated[
        float, typer.Option(help="Share of the attribute's variance that the factors explain.")
    ] = 0.1,
    dispersion: Annotated[
        float, typer.Option(help="1 for counts; for amounts, 1 plus the severity's squared CV.")
    ] = 1.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")] = False,
    names: Annotated[
        str | None, typer.Option(help="Infer the groups with the tables us-race or us-sex. --shares then names them.")
    ] = None,
    surnames_only: Annotated[
        bool, typer.Option("--surnames-only", help="With --names: there are no first names.")
    ] = False,
    response_rate: Annotated[
        float | None,
        typer.Option(help="The share of invited people who answer. Adds how many invitations an audit needs."),
    ] = None,
    tolerance: Annotated[float, typer.Option(help="With --response-rate: the audit's tolerance for a gap.")] = 0.05,
) -> None:
    """Estimate what the privacy noise will cost in accuracy.

    It shows the price error to expect at each keep probability and release ε, before anything is collected.
    """
    from fairpremium.randomizing.planning import (
        epsilon_of_keeping,
        expected_errors,
        invitations_needed,
        name_classes,
        shares_by_level,
    )

    if names and response_rate is not None:
        raise InputError("--response-rate is for invitations, which exclude --names.")
    if surnames_only and not names:
        raise InputError("--surnames-only needs --names.")
    classes = name_classes(names, ["surname"] if surnames_only else ["surname", "first"]) if names else None
    groups = shares_by_level(shares, classes.levels) if classes else _shares(shares)
    stored_values = classes.classes_per_stratum if classes else len(groups)
    epsilons = [
        *(epsilon or ()),
        *(epsilon_of_keeping(keep, stored_values) for keep in keep_probability or () if keep != 1),
    ]
    if not epsilon and not keep_probability:
        epsilons = _EPSILONS_FOR_NAMES if classes else _EPSILONS
    rows = [
        expected_errors(
            policies, claim_rate, groups, stored, coefficients, proxy_strength, dispersion, release, classes
        )
        for stored in [*sorted(epsilons), None]
        for release in [*sorted(release_epsilon or ()), None]
    ]
    invitations = [
        invitations_needed(
            claim_rate, groups, row.keep_probability, proxy_strength, dispersion, response_rate, tolerance
        )
        for row in rows
        if response_rate is not None
    ]
    if as_json:
        extras = [{"invitations": count} for count in invitations] or [{}] * len(rows)
        console.show_json([asdict(row) | extra for row, extra in zip(rows, extras, strict=True)])
        return
    levels = classes.levels if classes else [f"Group {number + 1}" for number in range(len(groups))]
    by_group = [f"{level}, {share:.0%}" for level, share in zip(levels, groups, strict=True)]
    claims = "claim counts" if dispersion == 1 else f"a dispersion of {dispersion:g}"
    print(f"Typical (root mean square) error, as a share of the price, for {claims}:")
    console.show_table(
        ["Stored ε", "Keep probability", "ε per fit", "Fair price", *by_group],
        (
            [
                f"{row.epsilon:.3g}" if row.epsilon else "no noise",
                f"{row.keep_probability:.3f}",
                row.release_epsilon or "exact set",
                *(f"{e:.1%}" for e in (row.fair_price, *row.best_estimates)),
            ]
            for row in rows
        ),
    )
    if invitations:
        print(f"Invitations that an audit needs to clear a fair tariff's gap at {tolerance:.1%}, four times in five:")
        by_keep = {f"{row.keep_probability:.3f}": f"{count:,}" for row, count in zip(rows, invitations, strict=True)}
        console.show_table(["Keep probability", f"If {response_rate:.0%} answer"], by_keep.items())
