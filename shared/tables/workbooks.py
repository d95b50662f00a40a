"""Excel workbooks, whose typed cells become the text that a CSV file would hold."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from shared.errors import InputError, TooLargeError, listing, quoted, suggestion
from shared.tables.decoding import check_inflation
from shared.tables.grid import OPENING_ROWS, Row, find_header, read_grid
from shared.tables.table import LINE, Cells, InputOptions
from shared.tables.text import fold

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MOST_SHEET_CELLS = 100_000_000
_CELL_ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,7})["']""")
_ERROR_CELL = re.compile(rb"""\bt=["']e["']""")
_NO_VALUE = "#NO-VALUE!"
# A formula cell that is not stored as text, and has no value after its formula.
_UNCALCULATED = re.compile(
    rb"""<c\b(?![^>]*\bt=["']str["'])[^>]*?( r=["']\w+["'])[^>]*>"""
    rb"""<f\b[^>]*?(?:/>|>[^<]*</f>)\s*(?:<v ?/>|<v></v>)?\s*</c>"""
)
Span = tuple[tuple[int, int], tuple[int, int]]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # A sheet keeps 15 digits, so a longer id is already damaged, and should look it.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", f"{cell:.16e}" if abs(cell) >= 1e15 else repr(cell))
    return str(cell)


def _checked_workbook(data: bytes, max_bytes: int) -> io.BytesIO:
    """Bounds what the parser would allocate, and keeps #DIV/0! and a formula with no value from being read as empty."""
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
                if b"<f" in content:
                    content = _UNCALCULATED.sub(rb'<c\1 t="str"><v>%s</v></c>' % _NO_VALUE.encode(), content)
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
    hidden = [sheet.name for sheet in workbook.sheets_metadata if sheet.visible != SheetVisibleEnum.Visible]
    heights = {name: (sheet := workbook.get_sheet_by_name(name)).height * (sheet.width > 1) for name in names}
    unseen = [quoted(name) for name in hidden if heights.pop(name, 0)]
    if unseen and not any(heights.values()):
        raise InputError(f"The workbook's only tables are on hidden sheets: {listing(unseen)}. Set input.sheet.")
    if unseen:
        warnings.append(f"The hidden sheet {listing(unseen)} was not read. Set input.sheet to read it.")
    names = list(heights)
    largest = max(names, key=heights.__getitem__)
    # A cover or a page of notes is no rival to the data.
    rivals = [name for name in names if heights[name] > max(2, heights[largest] / 10)]
    if len(rivals) > 1:
        raise InputError(f"The workbook has tables on {listing(map(quoted, rivals))}. Set input.sheet.")
    if sum(height > 0 for height in heights.values()) > 1:
        warnings.append(f"Only the sheet {quoted(largest)} was read. Set input.sheet to read another.")
    return largest


def _fill_merged(rows: list[Row], merged: list[Span], header_row: int | None) -> None:
    """A merged cell holds its value in every place. Titles, headers and notes across the table are left alone."""
    header = find_header(rows[:OPENING_ROWS], header_row)
    width = len(rows[header][1])
    if sum((bottom - top + 1) * (right - left + 1) for (top, left), (bottom, right) in merged) > _MOST_SHEET_CELLS:
        raise TooLargeError(f"A sheet's merged cells span more than {_MOST_SHEET_CELLS:,} cells.")
    for (top, left), (bottom, right) in merged:
        if header < top < len(rows) and left < width and 2 * (right - left) < width:
            value = rows[top][1][left]
            for _, cells in rows[top : bottom + 1]:
                cells[left : right + 1] = [value] * len(cells[left : right + 1])


@dataclass(frozen=True)
class _Sheet:
    rows: list[Row]

    def may_exceed(self, rows: int) -> bool:
        return False

    def opening(self) -> list[Row]:
        return self.rows[:OPENING_ROWS]

    def rest(self, width: int) -> Iterator[Row]:
        return iter(self.rows[OPENING_ROWS:])


def _without_values(names: list[str], frame: pl.DataFrame) -> dict[int, str]:
    lines = {index: frame.filter(pl.col(str(index)) == _NO_VALUE)[LINE] for index in range(len(names))}
    return {
        index: f"Column {quoted(names[index])} has formulas with no stored value, in row {listing(found, len(found))}. "
        "Open the workbook in a spreadsheet program and save it again, or paste the column as values."
        for index, found in lines.items()
        if len(found)
    }


def read_workbook(data: bytes, options: InputOptions, max_rows: int, max_bytes: int, warnings: list[str]) -> Cells:
    is_old = data.startswith(OLD_EXCEL)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data) if is_old else _checked_workbook(data, max_bytes))
        chosen = workbook.get_sheet_by_name(_choose_sheet(workbook, options.sheet, warnings))
        values, merged = chosen.to_python(skip_empty_area=False), chosen.merged_cell_ranges
    except (CalamineError, zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OverflowError, OSError):
        if is_old:
            raise InputError("The Excel workbook has a password, or is damaged. Save it as xlsx or CSV.") from None
        raise InputError("The file is a zip archive, but not a readable xlsx workbook.") from None
    rows = [(line, [_text(cell) for cell in row]) for line, row in enumerate(values, 1)]
    if merged:
        _fill_merged(rows, merged, options.header_row)
    names, frame = read_grid(_Sheet(rows), options.header_row, max_rows, warnings)
    return Cells(names, frame, _without_values(names, frame))
