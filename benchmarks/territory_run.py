"""`fairpremium run` on 300,000 policies in the ZIP codes of two states, with four groups. Medians of five."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.harness import ROUNDS, seconds, show
from benchmarks.territories import SPEC, StateBook, area_file

ROWS, GROUPS = 300_000, 4
_SENSITIVE = 'sensitive = { column = "group", keep_probability = 0.8 }'
_PRIVATE = 'sensitive = { column = "group", keep_probability = 0.8, release_epsilon = 1 }'
_TERRITORY = """[territory]
column = "zip"
position = ["latitude", "longitude"]
population = { a = "a", b = "b", c = "c", d = "d" }"""


def write_files(directory: Path) -> None:
    book = StateBook.simulate("both", ROWS, 0, 1.3, GROUPS)
    book.frame.with_columns(group=np.array(list("abcd"))[book.true]).write_csv(directory / "policies.csv")
    area_file("both", GROUPS).write_csv(directory / "areas.csv")
    lines = [f"{key} = {json.dumps(value)}" for key, value in SPEC.items()]
    endings = {"exact": [_SENSITIVE], "private": [_PRIVATE], "smoothed": [_SENSITIVE, _TERRITORY]}
    for name, ending in endings.items():
        (directory / f"{name}.toml").write_text("\n".join([*lines, *ending]))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_files(directory := Path(scratch))

        def run(spec: str, *more: object) -> list[object]:
            return ["fairpremium", "run", directory / spec, "--policies", directory / "policies.csv", *more]

        out = ("--out", directory / "out")
        commands = {
            "A pandas and glum script": ["benchmarks.plain_territories", directory / "policies.csv", directory / "p"],
            "An exact set": run("exact.toml", *out),
            "A private set": run("private.toml", *out),
            "An exact set, with positions and populations": run(
                "smoothed.toml", *out, "--areas", directory / "areas.csv"
            ),
        }
        times: dict[str, list[float]] = {name: [] for name in commands}
        for _ in range(1 + ROUNDS):
            for name, command in commands.items():
                whole = [sys.executable, "-m", *map(str, command)]
                times[name].append(seconds(lambda whole=whole: subprocess.run(whole, capture_output=True, check=True)))
    # The first round only compiles the code and warms the disk's cache.
    medians = {name: median(taken[1:]) for name, taken in times.items()}
    baseline = medians["A pandas and glum script"]
    show(
        ["Run", "Time", "Ratio"],
        ([name, f"{taken:.1f} s", f"{taken / baseline:.2f}"] for name, taken in medians.items()),
    )
