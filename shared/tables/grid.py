"""From numbered rows of cells to columns: finds the header, and drops what is not data."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median

import polars as pl

from shared import limits
from shared.errors import InputError, TooLargeError
from shared.tables.numbers import readings
from shared.tables.table import LINE
from shared.tables.text import fold

Row = tuple[int, list[str]]
_CHUNK_ROWS = 20_000
_PADDING = " \t\r\n\xa0\u2007\u202f\u200b\ufeff\x1a"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale|soma)\b.{0,20}")


def check_size(rows: int, columns: int, max_rows: int) -> None:
    if columns > limits.COLUMNS:
        raise TooLargeError(f"The file has {columns:,} columns; the limit is {limits.COLUMNS:,}.")
    if rows > max_rows:
        raise TooLargeError(f"The file has more than {max_rows:,} rows, which is the limit.")


def trimmed(cells: pl.Expr) -> pl.Expr:
    # Excel users keep leading zeros by writing ="017".
    text = cells.str.strip_chars(_PADDING).str.replace(r'^="(.*)"$', "${1}")
    return pl.when(text != "").then(text)


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(_PADDING))]


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(readings(cell) != (None, None) for cell in cells) >= len(cells)


def _find_header(opening: list[Row], header_row: int | None) -> int:
    filled = {index: cells for index, (_, row) in enumerate(opening) if (cells := _filled(row))}
    if header_row is not None:
        for index in filled:
            if opening[index][0] == header_row:
                return index
        raise InputError(f"input.header_row is {header_row}, but that row is empty.")
    if not filled:
        raise InputError("The file is empty.")
    typical = median(map(len, filled.values()))
    for index, cells in filled.items():
        if len(cells) <= 0.7 * typical or (cells[0].startswith("# ") and index + 1 < len(opening)):
            continue
        if cells[0].endswith(":"):
            continue
        if _mostly_numbers(cells):
            break
        return index
    raise InputError("The file has no header: no first row names the columns. Add one, or set input.header_row.")


def _chunk(rows: list[Row], width: int) -> pl.DataFrame:
    lines, cells = zip(*rows, strict=True)
    columns = {str(index): column for index, column in enumerate(zip(*cells, strict=True))}
    frame = pl.DataFrame(columns, dict.fromkeys(map(str, range(width)), pl.String))
    frame = frame.select(trimmed(pl.col(name)).alias(name) for name in frame.columns)
    return frame.with_columns(pl.Series(LINE, lines, pl.Int32))


def _fit_width(rows: Iterator[Row], width: int, named: int, warnings: list[str]) -> Iterator[Row]:
    short: list[int] = []
    note = None
    for line, cells in rows:
        if len(cells) != width:
            if not (filled := _filled(cells)):
                continue
            if _filled(cells[width:]):
                raise InputError(
                    f"Row {line} has {len(cells)} cells, but the header has {width}. "
                    "Put a cell that contains the delimiter in quotes."
                )
            if len(filled) == 1 and named > 2:
                note = note or line
                continue
            if len(cells) < named:
                short.append(line)
            cells = (cells + [""] * width)[:width]
        if note and _filled(cells):
            raise InputError(f"Row {note} has one cell, but the header has {width}.")
        yield line, cells
    if note:
        warnings.append(f"The note below the table, from row {note}, was left out.")
    if short:
        warnings.append(f"{len(short):,} rows end early, first row {short[0]}; their last cells count as empty.")


def _drop_footer(frame: pl.DataFrame, named: int, warnings: list[str]) -> pl.DataFrame:
    for _ in range(min(5, frame.height - 1)):
        *cells, line = frame.row(-1)
        filled = [cell for cell in cells if cell is not None]
        is_total = _TOTAL.fullmatch(fold(filled[0])) and all(readings(c) != (None, None) for c in filled[1:])
        is_note = len(filled) == 1 and named > 2 and " " in filled[0]
        if not (is_total or is_note):
            break
        warnings.append(f"Row {line} is a total or a note below the table, and was left out.")
        frame = frame.head(-1)
    return frame


def read_grid(
    rows: Iterator[Row], header_row: int | None, max_rows: int, warnings: list[str]
) -> tuple[list[str], pl.DataFrame]:
    opening = list(islice(rows, 250))
    start = _find_header(opening, header_row)
    header = opening[start][1]
    check_size(0, len(header), max_rows)
    names = [" ".join(cell.strip(_PADDING).split()) for cell in header]
    named = max(index for index, name in enumerate(names, 1) if name)
    body = _fit_width(chain(opening[start + 1 :], rows), len(names), named, warnings)
    cells = [pl.col(str(index)) for index in range(len(names))]
    blank = pl.all_horizontal(cell.is_null() for cell in cells)
    # Files joined end to end repeat their header.
    repeated = pl.all_horizontal(cell.eq_missing(name or None) for cell, name in zip(cells, names, strict=True))
    chunks, count = [], 0
    while chunk := list(islice(body, _CHUNK_ROWS)):
        count += len(chunk)
        check_size(count, len(names), max_rows)
        chunks.append(_chunk(chunk, len(names)).filter(~blank, ~repeated))
    if not any(chunk.height for chunk in chunks):
        raise InputError("The file has a header but no rows.")
    return names, _drop_footer(pl.concat(chunks), named, warnings)
