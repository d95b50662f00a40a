"""The one reader behind the command line and both uploads. The content decides the format, not the name."""

import hashlib
from typing import Literal

import polars as pl

from shared.errors import InputError
from shared.tables.delimited import GZIP, delimited_rows, detect_encoding, pieces
from shared.tables.grid import read_grid
from shared.tables.numbers import evidence, readings
from shared.tables.table import LINE, DecimalMark, InputOptions, Layout, Table
from shared.tables.typed_files import read_parquet, workbook_rows

MAX_ROWS = 20_000_000
MAX_BYTES = 32 << 30
_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _shown_decimal(frame: pl.DataFrame) -> DecimalMark | None:
    points = commas = 0
    for column in frame.drop(LINE).gather_every(max(1, frame.height // 500)):
        cells = [readings(text) for text in column.drop_nulls().unique()]
        if 2 * cells.count((None, None)) < len(cells):
            found = evidence(cells)
            points, commas = points + (found[0] > found[1]), commas + (found[1] > found[0])
    return None if bool(points) == bool(commas) else "." if points else ","


def read_table(
    data: bytes, options: InputOptions | None = None, *, max_rows: int = MAX_ROWS, max_bytes: int = MAX_BYTES
) -> Table:
    options = options or InputOptions()
    warnings: list[str] = []
    sha256 = hashlib.sha256(data).hexdigest()
    kind: Literal["text", "semicolons", "workbook", "parquet"]
    if data.startswith(GZIP):
        # Measure first: a bomb is refused before any of it is kept.
        sum(map(len, pieces(data, max_bytes)))
        if next(pieces(data, max_bytes), b"").startswith((_PARQUET, _ZIP)):
            data = b"".join(pieces(data, max_bytes))
    if data.startswith(_OLD_EXCEL):
        raise InputError("The file is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    if data.startswith(_PARQUET) and data.endswith(_PARQUET):
        if isinstance(found := read_parquet(data, max_rows, max_bytes), Table):
            return found
        kind, (names, frame) = "parquet", found
    else:
        if data.startswith(_ZIP):
            kind, rows = "workbook", workbook_rows(data, options.sheet, max_bytes, warnings)
        else:
            encoding = options.encoding or detect_encoding(data, max_bytes, warnings)
            delimiter, rows = delimited_rows(data, encoding, options.delimiter)
            kind = "semicolons" if delimiter == ";" else "text"
        names, frame = read_grid(rows, options.header_row, max_rows, warnings)
    decimal = options.decimal or _shown_decimal(frame)
    if kind == "workbook" and decimal == "." and options.decimal is None:
        # Numeric cells show a point whatever the locale of the text cells beside them.
        decimal = None
    layout = Layout(
        names=names, decimal=decimal, decimal_is_set=bool(options.decimal), kind=kind, warnings=warnings, sha256=sha256
    )
    return Table(layout, frame)
