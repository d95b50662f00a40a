"""From numbered rows of cells to columns: finds the header, and drops what is not data."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice
from statistics import median
from typing import Protocol

import polars as pl

from shared import limits
from shared.errors import InputError, TooLargeError, counted
from shared.tables.numbers import readings
from shared.tables.table import LINE, repeats_itself
from shared.tables.text import MISSING_MARKS, fold

Row = tuple[int, list[str]]
OPENING_ROWS = 250
_CHUNK_ROWS = 20_000
PADDING = " \t\r\n\xa0\u2007\u202f\u200b\ufeff\x1a"
_UNITS_SAMPLE = 100
# A dash may say that a number has no unit. These only say that it is missing.
_EMPTY_WORDS = set(MISSING_MARKS) - {"-"}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale|soma)\b.{0,20}")


@dataclass(frozen=True)
class Stretch:
    """Rows on consecutive lines, each as wide as the table."""

    cells: pl.DataFrame
    first_line: int
    # Whether no cell can have anything to trim.
    is_trimmed: bool


class Source(Protocol):
    def may_exceed(self, rows: int) -> bool: ...

    def opening(self) -> list[Row]: ...

    def rest(self, width: int) -> Iterator[Row | Stretch]: ...


_LONG_FILE = 1_000_000
_PAD = "[" + "".join(f"\\x{{{ord(each):x}}}" for each in PADDING) + "]"
# Matches every cell that `trimmed` would change.
UNTRIMMED = f'^$|^{_PAD}|^="|{_PAD}$'


def check_size(rows: int, columns: int, max_rows: int) -> None:
    if columns > limits.COLUMNS:
        raise TooLargeError(f"The file has {columns:,} columns; the limit is {limits.COLUMNS:,}.")
    if rows > max_rows:
        raise TooLargeError(f"The file has more than {max_rows:,} rows, which is the limit.")


def trimmed(cells: pl.Expr) -> pl.Expr:
    # Excel users keep leading zeros by writing ="017".
    text = cells.str.strip_chars(PADDING).str.replace(r'^="(.*)"$', "${1}")
    return pl.when(text != "").then(text)


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(PADDING))]


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(readings(cell) != (None, None) for cell in cells) >= len(cells)


def find_header(opening: list[Row], header_row: int | None) -> int:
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


def _trimmed_frame(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select(trimmed(pl.col(name)).alias(name) for name in frame.columns)


def _frame_of_rows(rows: list[Row], width: int) -> pl.DataFrame:
    lines, cells = zip(*rows, strict=True)
    columns = {str(index): column for index, column in enumerate(zip(*cells, strict=True))}
    frame = pl.DataFrame(columns, dict.fromkeys(map(str, range(width)), pl.String))
    return _trimmed_frame(frame).with_columns(pl.Series(LINE, lines, pl.Int32))


def _frames(pieces: Iterator[Row | Stretch], width: int) -> Iterator[pl.DataFrame]:
    for is_stretch, group in groupby(pieces, lambda piece: isinstance(piece, Stretch)):
        while chunk := list(islice(group, 1 if is_stretch else _CHUNK_ROWS)):
            if isinstance(stretch := chunk[0], Stretch):
                cells, first = (
                    stretch.cells if stretch.is_trimmed else _trimmed_frame(stretch.cells),
                    stretch.first_line,
                )
                yield cells.with_columns(pl.int_range(first, first + cells.height, dtype=pl.Int32).alias(LINE))
            else:
                yield _frame_of_rows([row for row in chunk if not isinstance(row, Stretch)], width)


def _fit_width(pieces: Iterator[Row | Stretch], width: int, named: int, warnings: list[str]) -> Iterator[Row | Stretch]:
    short, first_short, note = 0, None, None
    for piece in pieces:
        if isinstance(piece, Stretch):
            has_data = note and _trimmed_frame(piece.cells).count().sum_horizontal().item()
        else:
            line, cells = piece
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
                    short, first_short = short + 1, first_short or line
                piece = (line, (cells + [""] * width)[:width])
            has_data = note and _filled(cells)
        if has_data:
            raise InputError(f"Row {note} has one cell, but the header has {width}.")
        yield piece
    if note:
        warnings.append(f"The note below the table, from row {note}, was left out.")
    if short:
        rows_end = counted(short, "row ends", "rows end")
        warnings.append(f"{rows_end} early, first row {first_short}. The missing cells count as empty.")


def _without_fillers(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Drops empty rows, and the header that files joined end to end repeat."""
    cells = [pl.col(str(index)) for index in range(len(names))]
    if all(frame[str(index)].has_nulls() for index in range(len(names))):
        frame = frame.filter(~pl.all_horizontal(cell.is_null() for cell in cells))
    named = next(index for index, name in enumerate(names) if name)
    if (frame[str(named)] == names[named]).any():
        frame = frame.filter(
            ~pl.all_horizontal(c.eq_missing(name or None) for c, name in zip(cells, names, strict=True))
        )
    return frame


def _is_units_row(frame: pl.DataFrame) -> bool:
    """Whether the first row has no number where the others do, and nothing that could be a value elsewhere."""
    labels = 0
    for column in frame.drop(LINE).head(_UNITS_SAMPLE):
        first, others = column[0], column.slice(1).drop_nulls().to_list()
        if first is None:
            continue
        if 10 * sum(readings(cell) != (None, None) for cell in others) >= 9 * len(others) > 0:
            if readings(first) != (None, None):
                return False
            labels += first.lower() not in _EMPTY_WORDS
        elif fold(first) in map(fold, others) or (any(map(str.isdigit, first)) and not first.startswith(("(", "["))):
            return False
    return labels > 0 and frame.height > 5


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


def _header(opening: list[Row], start: int) -> list[str]:
    names, body = [" ".join(cell.strip(PADDING).split()) for cell in opening[start][1]], opening[start + 1 :]
    # R's write.table gives its row names no header.
    has_row_names = len(body) > 2 and all(len(cells) == len(names) + 1 for _, cells in body if _filled(cells))
    if (
        has_row_names
        and any(_filled(cells[-1:]) for _, cells in body)
        and all(c[0].isdigit() for _, c in body if _filled(c))
    ):
        return ["", *names]
    return names


def _kept(frames: Iterator[pl.DataFrame]) -> list[pl.DataFrame]:
    """Text takes 16 bytes a cell or more. So in a long file, a column that repeats itself is kept as codes."""
    chunks: list[pl.DataFrame] = []
    kinds: dict[str, pl.Categorical] | None = None
    for frame in (frame for frame in frames if frame.height):
        chunks.append(
            frame if kinds is None else frame.with_columns(pl.col(name).cast(kind) for name, kind in kinds.items())
        )
        if kinds is None and sum(chunk.height for chunk in chunks) > _LONG_FILE:
            repeating = filter(repeats_itself, pl.concat(chunks, rechunk=False).drop(LINE))
            kinds = {column.name: pl.Categorical(pl.Categories.random()) for column in repeating}
            chunks = [each.with_columns(pl.col(name).cast(kind) for name, kind in kinds.items()) for each in chunks]
    return chunks


def read_grid(
    source: Source, header_row: int | None, max_rows: int, warnings: list[str]
) -> tuple[list[str], pl.DataFrame]:
    opening = source.opening()
    start = find_header(opening, header_row)
    check_size(0, len(opening[start][1]), max_rows)
    names = _header(opening, start)
    named = max(index for index, name in enumerate(names, 1) if name)

    def frames(notes: list[str]) -> Iterator[pl.DataFrame]:
        pieces, count = chain(opening[start + 1 :], source.rest(len(names))), 0
        for frame in _frames(_fit_width(pieces, len(names), named, notes), len(names)):
            yield (frame := _without_fillers(frame, names))
            check_size(count := count + frame.height, len(names), max_rows)

    if source.may_exceed(max_rows):
        # Count first, so that a file with too many rows is refused before any of them is kept.
        deque(frames([]), 0)
    if not (chunks := _kept(frames(warnings))):
        raise InputError("The file has a header but no rows.")
    frame = pl.concat(chunks, rechunk=False)
    if _is_units_row(frame):
        warnings.append(f"Row {frame[LINE][0]} gives units, not a policy, and was left out.")
        frame = frame.slice(1)
    return names, _drop_footer(frame, named, warnings)
