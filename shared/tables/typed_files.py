"""Workbooks and Parquet, whose typed cells become the text that a CSV file would hold."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from shared.errors import InputError, TooLargeError, listing, quoted, suggestion
from shared.tables.delimited import check_inflation
from shared.tables.grid import Row, check_size, trimmed
from shared.tables.numbers import typed_number
from shared.tables.table import LAYOUT_KEY, LINE, Layout, Table
from shared.tables.text import fold

_MOST_SHEET_CELLS = 100_000_000
_CELL_ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,7})["']""")
_ERROR_CELL = re.compile(rb"""\bt=["']e["']""")


def _text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # A sheet keeps 15 digits, so a longer id is already damaged, and should look it.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", f"{cell:.16e}" if abs(cell) >= 1e15 else repr(cell))
    return str(cell)


def _checked_workbook(data: bytes, max_bytes: int) -> io.BytesIO:
    """Bounds what the parser would allocate, and keeps #DIV/0! from being read as an empty cell."""
    checked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(checked, "w") as copy:
        check_inflation(len(data), sum(entry.file_size for entry in archive.infolist()), max_bytes)
        for name in dict.fromkeys(archive.namelist()):
            content = archive.read(name)
            if name.startswith("xl/worksheets/"):
                letters, last_row = b"A", 0
                for address in _CELL_ADDRESS.finditer(content):
                    letters = max(letters, address[1], key=lambda found: (len(found), found))
                    last_row = max(last_row, int(address[2]))
                columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
                if columns * last_row > _MOST_SHEET_CELLS:
                    raise TooLargeError(f"A sheet spans more than {_MOST_SHEET_CELLS:,} cells.")
                content = _ERROR_CELL.sub(b't="str"', content)
            copy.writestr(name, content)
    checked.seek(0)
    return checked


def _choose_sheet(workbook: CalamineWorkbook, wanted: str | None, warnings: list[str]) -> str:
    names = workbook.sheet_names
    if wanted is not None:
        for name in names:
            if fold(name) == fold(wanted):
                return name
        raise InputError(f"The workbook has no sheet {quoted(wanted)}; {suggestion(wanted, names)}")
    heights = {name: (sheet := workbook.get_sheet_by_name(name)).height * (sheet.width > 1) for name in names}
    largest = max(names, key=heights.__getitem__)
    # A cover or a page of notes is no rival to the data.
    rivals = [name for name in names if heights[name] > max(2, heights[largest] / 10)]
    if len(rivals) > 1:
        raise InputError(f"The workbook has tables on {listing(map(quoted, rivals))}. Set input.sheet.")
    if sum(height > 0 for height in heights.values()) > 1:
        warnings.append(f"Only the sheet {quoted(largest)} was read. Set input.sheet to read another.")
    return largest


def workbook_rows(data: bytes, sheet: str | None, max_bytes: int, warnings: list[str]) -> Iterator[Row]:
    try:
        workbook = CalamineWorkbook.from_filelike(_checked_workbook(data, max_bytes))
        chosen = workbook.get_sheet_by_name(_choose_sheet(workbook, sheet, warnings))
        cells = chosen.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OverflowError):
        raise InputError("The file is a zip archive, but not a readable xlsx workbook.") from None
    return ((line, [_text(cell) for cell in row]) for line, row in enumerate(cells, 1))


def _as_text(name: str, kind: pl.DataType) -> pl.Expr:
    column = pl.selectors.by_name(name).as_expr()
    if kind.is_nested() or kind == pl.Binary:
        raise InputError(f"The Parquet column {quoted(name)} holds {kind}; only plain values can be read.")
    if kind.is_float():
        return typed_number(column.fill_nan(None).cast(pl.String))
    return typed_number(column.cast(pl.String)) if kind.is_decimal() else trimmed(column.cast(pl.String))


def _packed_table(source: pl.LazyFrame, described: str) -> Table:
    layout = Layout.model_validate_json(described)
    cells = (trimmed(pl.col(name).cast(pl.String)).alias(name) for name in map(str, range(len(layout.names))))
    return Table(layout, source.select(*cells, pl.col(LINE).cast(pl.Int32).fill_null(0)).collect())


def read_parquet(data: bytes, max_rows: int, max_bytes: int) -> Table | tuple[list[str], pl.DataFrame]:
    """A table that this reader has already read, or else the names and cells."""
    try:
        source = pl.scan_parquet(io.BytesIO(data))
        schema = source.collect_schema()
        rows = source.select(pl.len()).collect().item()
        check_size(rows, len(schema), max_rows)
        check_inflation(len(data), rows * len(schema), max_bytes)
        if not rows:
            raise InputError("The file has no rows.")
        if described := pl.read_parquet_metadata(io.BytesIO(data)).get(LAYOUT_KEY):
            return _packed_table(source, described)
        columns = (_as_text(name, kind).alias(str(index)) for index, (name, kind) in enumerate(schema.items()))
        frame = source.select(columns).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError):
        raise InputError("The Parquet file is damaged or cut short.") from None
    lines = pl.int_range(1, frame.height + 1, dtype=pl.Int32).alias(LINE)
    return [name.strip() for name in schema], frame.with_columns(lines)
