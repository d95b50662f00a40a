"""How fast files are read, beside polars, and how fast an oversized one is refused, beside pandas."""

import gzip
import io
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import DATA, seconds, show
from shared.tables.reader import read_table

_TIMED = """
import resource, sys, time
{setup}
started = time.perf_counter()
{work}
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
_REFUSE = """
try:
    read_table(open(sys.argv[1], "rb").read())
    sys.exit("it was not refused")
except TooLargeError:
    pass
"""


def _medians(*works: Callable[[], object]) -> list[float]:
    return np.median([[seconds(work) for work in works] for _ in range(5)], axis=0).tolist()


def _timed(setup: str, work: str, file: Path) -> list[float]:
    command = [sys.executable, "-c", _TIMED.format(setup=setup, work=work), file]
    return list(map(float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()))


def main() -> None:
    plain = gzip.decompress((DATA / "freMTPL2freq.csv.gz").read_bytes())
    frame = pl.read_csv(plain, infer_schema_length=None).with_columns(pl.col("VehGas").replace("Regular", "Supérieur"))
    french = frame.write_csv(separator=";", decimal_comma=True, line_terminator="\r\n").encode("cp1252")
    ours, exported, polars = _medians(
        lambda: read_table(plain),
        lambda: read_table(french),
        lambda: pl.read_csv(io.BytesIO(plain), schema=frame.schema),
    )
    rows = [["freMTPL2 as CSV", f"{ours:.2f} s", f"{polars:.2f} s, polars", f"{ours / polars:.1f}"]]
    rows.append(["The same as a French export", f"{exported:.2f} s", "The same", f"{exported / polars:.1f}"])
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "many.csv")).write_bytes(b"a,b\n" + b"1,2\n" * 25_000_000)
        setup = "from shared.errors import TooLargeError\nfrom shared.tables.reader import read_table"
        # The cap is ours alone: pandas does not fit under it.
        setup += "\nresource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))"
        runs = [
            [*_timed(setup, _REFUSE, file), *_timed("import pandas", "pandas.read_csv(sys.argv[1])", file)]
            for _ in range(5)
        ]
    refusal, peak, pandas, _ = np.median(runs, axis=0)
    rows.append(
        [
            f"Refusing 25 million rows, in {peak:.1f} GB",
            f"{refusal:.2f} s",
            f"{pandas:.2f} s, pandas",
            f"{refusal / pandas:.1f}",
        ]
    )
    show(["Case", "Ours", "Baseline", "Ratio"], rows)
