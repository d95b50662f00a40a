"""The one reader behind the command line and both uploads. The content decides the format, not the name."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

from shared.errors import InputError, listing, quoted
from shared.tables.decoding import ZIP, as_utf8, unwrap
from shared.tables.delimited import DelimitedText
from shared.tables.grid import read_grid
from shared.tables.numbers import evidence, readings
from shared.tables.parquet import read_parquet
from shared.tables.statistical import read_statistical, reader_for
from shared.tables.table import LINE, MARKS_DISAGREE, Cells, DecimalMark, InputOptions, Kind, Layout, Table
from shared.tables.workbooks import OLD_EXCEL, read_workbook

MAX_ROWS = 20_000_000
MAX_BYTES = 32 << 30
_PARQUET = b"PAR1"
_FROM_R = "an R data file. In R, export the table with write.csv(table, file, row.names = FALSE)"
_NOT_READ = {
    (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n"): _FROM_R,
    (b"X\n\0\0\0", b"B\n\2\0\0", b"B\n\3\0\0", b"A\n2\n", b"A\n3\n"): _FROM_R,
    (b"ARROW1\0", b"FEA1"): "an Arrow or Feather file. Export it as Parquet or CSV",
    (b"SQLite format 3\0",): "a SQLite database. Export the table as CSV",
    (b"\0\1\0\0Standard ",): "an Access database. Export the table as CSV",
    (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): "a 7z, RAR or zstd archive. Unpack it, or use zip or gzip",
    (b"\x1f\x8b",): "compressed twice. Unpack it once",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a Python pickle. Export the table as Parquet or CSV",
    (b"%PDF-",): "a PDF document. Export the table itself, as CSV",
}


def _shown_decimal(cells: Cells, kind: Kind, warnings: list[str]) -> DecimalMark | None:
    points, commas = [], []
    sample = cells.frame.drop(LINE).gather_every(max(1, cells.frame.height // 500))
    for name, column in zip(cells.names, sample, strict=True):
        read = [readings(text) for text in column.drop_nulls().unique()]
        if 2 * read.count((None, None)) < len(read):
            point, comma = evidence(read)
            points += [quoted(name)] * (point > comma)
            commas += [quoted(name)] * (comma > point)
    # Typed cells show a point whatever the locale of the text cells beside them.
    if points and commas and kind in ("text", "semicolons"):
        warnings.append(
            f"{MARKS_DISAGREE} {listing(points)} can only have a decimal point, and {listing(commas)} only a decimal "
            "comma, with points between thousands. Each was read its own way. A spreadsheet may have mangled the "
            "numbers, so check them."
        )
    if kind == "workbook" and not commas:
        return None
    return None if bool(points) == bool(commas) else "." if points else ","


def _read_cells(
    data: bytes, options: InputOptions, max_rows: int, max_bytes: int, warnings: list[str]
) -> tuple[Kind, Cells | Table]:
    data = unwrap(data, max_bytes)
    for marks, description in _NOT_READ.items():
        if data.startswith(marks):
            raise InputError(f"The file is {description}.")
    if data.startswith(_PARQUET) and (data.endswith(_PARQUET) or b"\0" in data):
        return "parquet", read_parquet(data, max_rows, max_bytes)
    if reader := reader_for(data):
        return "parquet", read_statistical(data, reader, max_rows)
    if data.startswith((ZIP, OLD_EXCEL)):
        return "workbook", read_workbook(data, options, max_rows, max_bytes, warnings)
    text = DelimitedText(as_utf8(data, options.encoding, warnings), options.delimiter)
    names, frame = read_grid(text, options.header_row, max_rows, warnings)
    return "semicolons" if text.delimiter == ";" else "text", Cells(names, frame, {})


def read_table(
    data: bytes, options: InputOptions | None = None, *, max_rows: int = MAX_ROWS, max_bytes: int = MAX_BYTES
) -> Table:
    options = options or InputOptions()
    warnings: list[str] = []
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(hashlib.sha256, data)
        kind, found = _read_cells(data, options, max_rows, max_bytes, warnings)
    if isinstance(found, Table):
        return found
    decimal = options.decimal or _shown_decimal(found, kind, warnings)
    layout = Layout(
        names=found.names,
        decimal=decimal,
        decimal_is_set=bool(options.decimal),
        kind=kind,
        warnings=warnings,
        sha256=digest.result().hexdigest(),
        unreadable=found.unreadable,
        categorical=found.categorical,
        codes=found.codes,
    )
    return Table(layout, found.frame)
