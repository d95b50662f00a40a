"""Commands that run both services on this machine."""

import os
import signal
import time
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fairpremium.cli import console
from fairpremium.study.hosting import hosting
from shared.serving.memory import importing

app = typer.Typer()
Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")]
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec, in TOML.")]
_DEMO_SPEC = """\
id = "id"
response = "claims"
family = "poisson"
features = ["age", "smoker"]

[transform]
edges = {{ age = {edges} }}

[sensitive]
column = "sex"
keep_probability = 0.8
"""


class Export(StrEnum):
    tables = "tables"
    onnx = "onnx"
    pmml = "pmml"
    xlsx = "xlsx"


def _demo_of_names(out: Path) -> None:
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.named_book import SPEC, named_book
    from fairpremium.study.steps import Study

    book = named_book()
    out.mkdir(parents=True, exist_ok=True)
    book.policies.write_csv(out / "motor.csv")
    (out / "motor.toml").write_text(SPEC)
    with hosting(0) as host, console.progress() as progress:
        summary = Study(SpecFile.read(out / "motor.toml"), out / "motor.csv", seed=0).run(host, out, progress)
    audit = summary["audit"]
    print(f"{summary['rows']:,} policies with simulated names. Each group's gap, against white policyholders:")
    rows = (
        [
            level,
            f"{book.gaps[level]:+.1%}",
            f"{gap['estimate']:+.1%}",
            f"{gap['low']:+.1%} to {gap['high']:+.1%}",
            f"{audit['names']['conventional']['gap'][level]:+.1%}",
        ]
        for level, gap in audit["gap"].items()
    )
    console.show_table(["Group", "True", "Found", "95% interval", "Conventional"], rows)
    print(f"Verdict: {audit['verdict']}. Open {out / 'report.html'}")


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Where to write the book, its spec and the results.")] = Path("out/demo"),
    names: Annotated[bool, typer.Option("--names", help="Audit a motor book from simulated names instead.")] = False,
) -> None:
    """Price a simulated health book, and print the prices beside the true ones."""
    if names:
        _demo_of_names(out)
        return

    import polars as pl

    from fairpremium.books import HEALTH_EDGES, health_book
    from fairpremium.inputs.specfile import SpecFile
    from fairpremium.study.steps import Study

    book = health_book()
    out.mkdir(parents=True, exist_ok=True)
    book.policies.write_csv(out / "health.csv")
    (out / "health.toml").write_text(_DEMO_SPEC.format(edges=HEALTH_EDGES))
    with hosting(0) as host, console.progress() as progress:
        summary = Study(SpecFile.read(out / "health.toml"), out / "health.csv", seed=0).run(host, out, progress)
    prices = pl.read_csv(out / "prices.csv").with_columns(
        book.policies["smoker"], book.policies["age"], true_fair=book.fair, true_unaware=book.unaware
    )
    bands = pl.sum_horizontal(pl.col("age") >= edge for edge in HEALTH_EDGES).alias("band")
    ages = pl.format("{}-{}", pl.col("age").min(), pl.col("age").max())
    means = pl.col("fair_price", "true_fair", "unaware_price", "true_unaware").mean()
    table = prices.group_by("smoker", bands).agg(ages.alias("ages"), means).sort("smoker", "band").drop("band")
    print(
        f"{summary['rows']:,} policies. The TTP saw sex with {1 - summary['keep_probability']:.0%} of "
        "it flipped; the insurer never did."
    )
    headers = ["Smoker", "Age", "Fair price", "True fair", "Unaware price", "True unaware"]
    console.show_table(headers, ([*row[:2], *(f"{price:.3f}" for price in row[2:])] for row in table.rows()), (0, 1))
    print(
        "Most smokers here are women, so the unaware price charges smokers for women's claims. The fair price does not."
    )
    print("The unaware price is one plain GLM, so it also misses how the true one mixes age with smoking.")
    print(f"Open {out / 'report.html'}")


@app.command()
def run(
    spec: SpecPath,
    policies: Annotated[Path, typer.Option(help="The policies, as a CSV, Excel, Parquet, SAS, Stata or SPSS file.")],
    out: Annotated[Path, typer.Option(help="Where to write prices.csv, summary.json and the report.")],
    attributes: Annotated[Path | None, typer.Option(help="Ids and the attribute, if not in the policies file.")] = None,
    claims: Annotated[Path | None, typer.Option(help="A file of claims, joined as the spec's [claims] says.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="Makes the study, and its noise, repeatable.")
    ] = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Also write intervals.csv and coefficients.csv.")
    ] = False,
    export: Annotated[list[Export] | None, typer.Option(help="Also export the model. May be repeated.")] = None,
    alternative: Annotated[
        str | None, typer.Option(help="Also write this alternative of the audit, such as refitted, to OUT/alternative.")
    ] = None,
    areas: Annotated[Path | None, typer.Option(help="A file of areas, read as the spec's [territory] says.")] = None,
) -> None:
    """Price a file of policies fairly, and audit today's premium.

    It starts both services on this machine, does the whole job through them, and stops them.
    """
    with hosting(seed) as host, console.progress() as progress:
        with importing():
            from fairpremium.inputs.specfile import SpecFile
            from fairpremium.study.steps import ExportFormat, Study
            from insurer_service.models.reading import Read

        exports: list[ExportFormat] = [each.value for each in export or []]
        study = Study(SpecFile.read(spec), policies, attributes, claims, seed, intervals, exports, alternative, areas)
        summary = study.run(host, out, progress)
    print(Read.model_validate(summary["read"]).sentence(), flush=True)
    console.show_names_found(summary.get("names", {}).get("found", {}))
    console.warn(summary["warnings"])
    if "audit" in summary:
        print(f"Verdict: {summary['audit']['verdict']}.", *summary["audit"]["findings"], sep="\n")
    print(f"Priced {summary['rows']:,} policies: {out / 'prices.csv'}, {out / 'report.html'}")


@app.command()
def up(
    directory: Annotated[Path, typer.Option("--dir", help="Keys, databases and logs: made, or used again.")],
    insurer_port: Port = 0,
    ttp_port: Port = 0,
    self_report_port: Annotated[
        int, typer.Option(min=0, max=65535, help="For invited people's links. 0 takes the last one, or a free one.")
    ] = 0,
) -> None:
    """Run both services on loopback until interrupted."""
    from fairpremium.launching.launcher import launch

    if os.environ.get("FAIRPREMIUM_TTP_STUDY_SEED"):
        console.warn(["FAIRPREMIUM_TTP_STUDY_SEED is ignored: only `run --seed` and `demo` have predictable noise."])
    # A shell starts background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    launching = launch(directory, insurer_port=insurer_port, ttp_port=ttp_port, self_report_port=self_report_port)
    with suppress(KeyboardInterrupt), launching as services:
        print(
            f"Insurer {services.urls['insurer']}, TTP {services.urls['ttp']}. Credentials: {services.connection_file}",
            flush=True,
        )
        running = dict(services.processes)
        while running:
            time.sleep(0.2)
            for party in [party for party, process in running.items() if process.poll() is not None]:
                console.say(
                    f"The {party} service ended with status {running.pop(party).returncode}. See "
                    f"{directory / party}.log"
                )
        raise typer.Exit(1)
