"""`fairpremium run`, from the file to the prices and the report. Medians of five."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import ROUNDS, seconds, show

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "8156f6f"


def write_files(directory: Path) -> None:
    frame = french()
    frame.write_csv(directory / "large.csv")
    frame.sample(2000, seed=0).write_csv(directory / "small.csv")
    lines = [f"{key} = {json.dumps(value)}" for key, value in FRENCH_SPEC.items() if key != "transform"]
    lines += ['transform = { kind = "identity" }', 'sensitive = { column = "group", keep_probability = 0.8 }']
    (directory / "spec.toml").write_text("\n".join(lines))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_files(directory := Path(scratch))
        (released := directory / "released").mkdir()
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x"], input=archive, cwd=released, check=True)

        def python(code: Path, *arguments: str) -> None:
            environment = os.environ | {"PYTHONPATH": str(code)}
            subprocess.run(
                [sys.executable, *arguments], cwd=directory, env=environment, capture_output=True, check=True
            )

        run = ["-m", "fairpremium", "run", "spec.toml", "--out", "out", "--policies"]
        pairs = {
            "678,013 rows, against a pandas and glum script": (
                partial(python, ROOT, *run, "large.csv"),
                partial(python, ROOT, "-m", "benchmarks.plain_script", "large.csv", "plain.csv"),
            ),
            "2,000 rows, against the first release": (
                partial(python, ROOT, *run, "small.csv"),
                partial(python, released, *run, "small.csv"),
            ),
        }
        rows = []
        for name, pair in pairs.items():
            # The first round only compiles the code and warms the disk's cache.
            times = [[seconds(work) for work in pair] for _ in range(1 + ROUNDS)][1:]
            ours, theirs = map(median, zip(*times, strict=True))
            rows.append([name, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}"])
    show(["Study", "Ours", "Baseline", "Ratio"], rows)
