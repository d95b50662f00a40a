"""Twenty million policies, from CSV files to the prices and the report, with each service held to 4 GB."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import running, seconds, show
from benchmarks.memory import PeakMemory

ROWS, CAP = 20_000_000, 4
# With the default transform, which bands the numbers.
_SPEC = FRENCH_SPEC | {"transform": {}, "pricing": {"balance": "proportional"}}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        attributes, policies, frame = (
            Path(scratch, "groups.csv"),
            Path(scratch, "policies.csv"),
            french(copies=30).head(ROWS),
        )
        frame.select("id", "group").write_csv(attributes)
        frame.drop("group").write_csv(policies)
        frame, made = frame.select("Exposure", "ClaimNb"), dict[str, Any]()
        with running() as (services, custodian, actuary), PeakMemory(services, CAP) as memory:

            def timed(name: str, work: Callable[[], object]) -> list[str]:
                memory.restart()
                taken = seconds(lambda: made.update({name: work()}))
                return [name, f"{taken:.0f} s", *(f"{memory.gigabytes[party]:.1f} GB" for party in ("insurer", "ttp"))]

            sensitive = {"id": "id", "column": "group", "keep_probability": 0.8}
            steps = {
                "Upload the attribute": lambda: custodian.upload("book", attributes, sensitive),
                "Upload the policies": lambda: actuary.upload(policies).id,
                "Request to ready": lambda: actuary.wait(actuary.fit(made["Upload the policies"], "book", _SPEC).id).id,
                "Fetch the prices": lambda: actuary.prices(made["Request to ready"]),
                "Fetch the report": lambda: actuary.report(made["Request to ready"]),
            }
            rows = (timed(name, work) for name, work in steps.items())
            show(["Step", "Time", "Insurer's peak memory", "TTP's peak memory"], rows)
    fair = pl.read_csv(made["Fetch the prices"], columns=["fair_price"])["fair_price"]
    print(f"\n{len(fair):,} prices. Premiums over claims: {fair.dot(frame['Exposure']) / frame['ClaimNb'].sum():.9f}")
