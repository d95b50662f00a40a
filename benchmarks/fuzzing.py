"""Random and damaged files: the compiled reader must agree with the slow one, and nothing may crash."""

import gzip
import random
import resource
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from unittest.mock import patch

import polars as pl

from benchmarks.harness import as_parquet, show
from shared.errors import ProblemError
from shared.tables import delimited
from shared.tables.numbers import try_numbers
from shared.tables.reader import read_table

FILES = 3_000
_PLAIN = ["1", "2.5", "x", "north", "", "007", "-3"]
_ODD = [" a ", "é", '"q"', '"a""b"', '""', '"1,5;2\t3"', '"a\nb"', '="017"', "\u200b", "#", '"a"" ,"', "NA", "\ufeffa"]
_WRONG = ['"a" b', '17"', '"a\\"b"', '"', "\\", "\r", "\x1a", ",", ";", "\t", ' "a"', '"a" ', "\n", "\n\n"]


def random_file(chance: random.Random) -> bytes:
    delimiter, end, width = chance.choice(",;\t|"), chance.choice(["\n", "\n", "\r\n", "\r"]), chance.randint(1, 5)
    odd, wrong = chance.choice([0, 0.02, 0.3]), chance.choice([0, 0, 0.002, 0.02])

    def cell() -> str:
        return chance.choice(_WRONG if chance.random() < wrong else _ODD if chance.random() < odd else _PLAIN)

    header = delimiter.join(f"c{index}" for index in range(width))
    rows = [delimiter.join(cell() for _ in range(width)) for _ in range(chance.randint(1, 120))]
    for _ in range(chance.choice([0, 0, 3])):
        rows.insert(
            chance.randrange(len(rows)), chance.choice(["", header, delimiter * (width - 1), "1", delimiter * width])
        )
    content = (end.join([header, *rows]) + chance.choice(["", end])).encode(chance.choice(["utf-8"] * 6 + ["utf-16"]))
    if chance.random() < 0.1:
        content = chance.choice([gzip.compress(content), as_parquet(pl.DataFrame({"a": rows}))])
    for _ in range(chance.choice([0, 0, 0, 1, 3])):
        at = chance.randrange(len(content) + 1)
        content = content[:at] + chance.randbytes(chance.randint(0, 3)) + content[at + chance.randint(0, 4) :]
    return content


def _outcome(content: bytes, stretches: tuple[int, ...]) -> object:
    """With a short opening and short stretches, so that small files reach every path."""
    with patch.object(delimited, "STRETCH_BYTES", stretches), patch.object(delimited, "OPENING_ROWS", 5):
        try:
            table = read_table(content)
        except ProblemError as error:
            return str(error)
    for name in table.names:
        with suppress(ProblemError):
            try_numbers(table, name)
    return table.layout, table.frame.rows()


@dataclass
class Findings:
    tables: int = 0
    errors: int = 0
    # Files of which the compiled reader took a part.
    fast: int = 0
    slowest: float = 0
    disagreements: list[int] = field(default_factory=list)


def run(seeds: Iterable[int]) -> Findings:
    found = Findings()
    for seed in seeds:
        content, started = random_file(random.Random(seed)), time.perf_counter()
        with patch.object(delimited, "Stretch", wraps=delimited.Stretch) as compiled:
            fast = _outcome(content, (400, 60))
        found.slowest = max(found.slowest, time.perf_counter() - started)
        found.fast += compiled.called
        found.errors += isinstance(fast, str)
        found.tables += not isinstance(fast, str)
        if fast != _outcome(content, ()):
            found.disagreements.append(seed)
    return found


def main() -> None:
    found, peak = run(range(1000, 1000 + FILES)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    headers = [
        "Files",
        "Tables",
        "Clear errors",
        "Reached the compiled reader",
        "Disagreements",
        "Slowest",
        "Peak memory",
    ]
    show(
        headers,
        [
            [
                FILES,
                found.tables,
                found.errors,
                found.fast,
                found.disagreements or 0,
                f"{found.slowest:.2f} s",
                f"{peak:.2f} GB",
            ]
        ],
    )
