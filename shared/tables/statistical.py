"""SAS, Stata and SPSS files, read by ReadStat. It is C code, so it runs in a process of its own, under limits."""

import subprocess
import sys
from typing import Literal

import orjson
import polars as pl

from shared.errors import InputError, TooLargeError, quoted
from shared.tables.grid import check_size, trimmed
from shared.tables.numbers import typed_number
from shared.tables.table import LINE, Cells

Reader = Literal["sas7bdat", "xport", "dta", "sav"]
_NAMES: dict[Reader, str] = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS"}
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_MEMORY_BYTES, _MEMORY_PER_BYTE = 1 << 30, 100
_UNKNOWN_CALENDAR = "Column {} has dates of a business calendar, which the file does not hold. Convert it with dofb()."


def reader_for(data: bytes) -> Reader | None:
    is_old_stata = len(data) > 110 and 102 <= data[0] <= 115 and data[1:4] in (b"\x01\x01\x00", b"\x02\x01\x00")
    marks: dict[Reader, bool] = {
        "sas7bdat": data.startswith(_SAS),
        "xport": data.startswith(b"HEADER RECORD*******LIB"),
        "dta": data.startswith(b"<stata_dta>") or is_old_stata,
        "sav": data.startswith((b"$FL2", b"$FL3")),
    }
    return next((reader for reader, is_marked in marks.items() if is_marked), None)


def read_statistical(data: bytes, reader: Reader, max_rows: int) -> Cells:
    limits = [str(max_rows + 1), str(_MEMORY_BYTES + _MEMORY_PER_BYTE * len(data))]
    command = [sys.executable, "-P", "-m", "shared.tables.readstat_process", reader, *limits]
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=60 + len(data) / 100_000)
    except subprocess.TimeoutExpired:
        raise TooLargeError(f"The {_NAMES[reader]} file takes too long to read. Export it as CSV.") from None
    if done.returncode or not (columns := orjson.loads(done.stdout)) or not columns[0]["cells"]:
        raise InputError(
            f"The {_NAMES[reader]} file is damaged, empty, or of a kind that is not read. Export it as CSV."
        )
    rows = len(columns[0]["cells"])
    check_size(rows, len(columns), max_rows)
    frame = pl.DataFrame([pl.Series(str(index), each["cells"], pl.String) for index, each in enumerate(columns)])
    texts = [
        (typed_number if each.get("is_number") else trimmed)(pl.nth(n)).alias(str(n)) for n, each in enumerate(columns)
    ]
    lines = pl.int_range(1, rows + 1, dtype=pl.Int32).alias(LINE)
    numbered = list(enumerate(columns))
    return Cells(
        [each["name"] for each in columns],
        frame.select(*texts, lines),
        unreadable={n: _UNKNOWN_CALENDAR.format(quoted(c["name"])) for n, c in numbered if "has_unknown_calendar" in c},
        categorical=[n for n, column in numbered if column.get("is_categorical")],
        codes={n: column["codes"] for n, column in numbered if "codes" in column},
    )
