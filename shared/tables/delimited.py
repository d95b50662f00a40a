"""Delimited text as rows. Plain stretches go to polars' compiled reader, and all else is read line by line."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from copy import copy as copied
from itertools import islice

import numpy as np
import polars as pl

from shared.errors import InputError, TooLargeError
from shared.tables.decoding import not_a_table
from shared.tables.grid import OPENING_ROWS, PADDING, Row, Stretch

_LONGEST_LINE = 1 << 20
# A stretch that is not plain is tried again in small ones, so that one odd row costs little.
STRETCH_BYTES = (16 << 20, 128 << 10)
# Under the csv module's limit on a cell, so that both readers refuse the same lines.
_WINDOW = 60_000
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)?")
_BLANK_LINES = re.compile(rb"(?:\r?\n)*+")
_PADDING_BYTES = (b" ", b"\t", b"\x1a", b"=")
_WIDE_PADDING = [each.encode() for each in PADDING if not each.isascii()]


def _count(text: bytes, byte: bytes) -> int:
    """Several times quicker than `bytes.count`."""
    codes, block = np.frombuffer(text, np.uint8), 1 << 18
    return sum(int(np.count_nonzero(codes[at : at + block] == ord(byte))) for at in range(0, len(codes), block))


def _has_lone_return(text: bytes) -> bool:
    codes = np.frombuffer(text, np.uint8)
    return text.endswith(b"\r") or bool((codes[1:][codes[:-1] == ord("\r")] != ord("\n")).any())


def _detect_delimiter(opening: list[str]) -> str:
    def regular_rows(delimiter: str) -> int:
        counts: list[int] = []
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE) if delimiter == "\t" else (csv.QUOTE_MINIMAL,):
            with suppress(csv.Error):
                rows = csv.reader(opening, delimiter=delimiter, quoting=quoting)
                counts += Counter(len(row) for row in rows if len(row) > 1).values()
        return max(counts, default=0)

    # The comma comes last among equals, because it also sits inside numbers.
    best = max("\t;|,", key=regular_rows)
    return best if regular_rows(best) else ","


class DelimitedText:
    def __init__(self, text: bytes, delimiter: str | None) -> None:
        if b"\0" in text:
            raise not_a_table()
        self._text = text if b"\n" in text else text.replace(b"\r", b"\n")
        # The next byte, and how many lines lie before it.
        self._at = self._line = 0
        opening = list(islice(self._lines(), 200))
        self._at = self._line = 0
        if opening and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?[\r\n]*', opening[0], re.IGNORECASE)):
            opening[0], delimiter = "\n", delimiter or declared[1]
            next(self._lines())
        self.delimiter = delimiter or _detect_delimiter(opening)
        mark = re.escape(self.delimiter)
        self._padding = re.compile(rf'" +(?={mark}|[\r\n]*$)')
        self._loose_cell = re.compile(rf' *"(.*?)" *({mark}|$)|([^{mark}]*)({mark}|$)')
        widths = Counter(
            line.count(self.delimiter) + 1 for line in opening if self.delimiter in line and '"' not in line
        )
        with suppress(csv.Error):
            widths = widths or Counter(len(row) for row in csv.reader(opening[:1], delimiter=self.delimiter))
        self._width = max(widths, key=widths.__getitem__, default=0)

    def may_exceed(self, rows: int) -> bool:
        return len(self._text) > 2 * rows and self._text.count(b"\n") >= rows

    def _lines(self) -> Iterator[str]:
        while self._at < len(self._text):
            found = _LINE.match(self._text, self._at, self._at + _LONGEST_LINE)
            assert found
            if found.end() - self._at == _LONGEST_LINE:
                raise TooLargeError(f"The file has a line of more than {_LONGEST_LINE:,} characters.")
            self._at, self._line = found.end(), self._line + 1
            yield found[0].decode().lstrip("\ufeff")

    def _quoted(self, start: tuple[int, int], *, backslashes: bool) -> tuple[list[str], list[str]] | None:
        """One record and its lines. Strict, so that an unclosed quote cannot swallow rows."""
        self._at, self._line = start
        lines: list[str] = []

        def tidy() -> Iterator[str]:
            for line in self._lines():
                lines.append(line)
                line = line.replace('\\"', '""') if backslashes else line
                yield self._padding.sub('"', line) if '" ' in line else line

        try:
            return next(csv.reader(tidy(), delimiter=self.delimiter, skipinitialspace=True, strict=True)), lines
        except csv.Error:
            return None

    def _loosely(self, line: str) -> list[str]:
        """Quotes that nobody escaped: one closes a cell only just before a delimiter."""
        cells, at = [], 0
        while found := self._loose_cell.match(line, at):
            cells.append(found[3] if found[1] is None else found[1])
            if not (found[2] or found[4]):
                break
            at = found.end()
        return cells

    def _with_quotes(self, start: tuple[int, int], line: str) -> list[str]:
        """The first way of quoting under which the row is as wide as the table."""
        after, plain = (self._at, self._line), line.split(self.delimiter)
        standard = self._quoted(start, backslashes=False)
        end = (self._at, self._line)
        # Two stray quotes can pair up across rows that are each whole.
        swallows = bool(standard and len(standard[1]) > 1 and self._width > 2) and all(
            each.count(self.delimiter) + 1 == self._width for each in (standard[1] if standard else ())
        )
        if standard and len(standard[0]) == self._width and not swallows:
            return standard[0]
        if '\\"' in line or (not standard and b'\\"' in self._text[start[0] : end[0]]):
            escaped = self._quoted(start, backslashes=True)
            if escaped and len(escaped[0]) == self._width and not swallows:
                return escaped[0]
        if not standard or swallows or len(standard[1]) > 1:
            self._at, self._line = after
            may_be_text = swallows or self.delimiter == "\t" or line.count('"') % 2 == 0
            loose = self._loosely(line) if len(line) < _WINDOW else []
            if len(loose) == self._width and (may_be_text or not any(cell.startswith('"') for cell in loose)):
                return loose
            if len(plain) == self._width and may_be_text and len(line) < _WINDOW:
                return plain
        if not standard:
            raise InputError(f"Row {start[1] + 1} has a quote that is not closed, or a cell too long.")
        self._at, self._line = end
        return standard[0]

    def _rows(self, end: int) -> Iterator[Row]:
        while self._at < end:
            start = (self._at, self._line)
            line = next(self._lines()).rstrip("\r\n")
            yield start[1] + 1, self._with_quotes(start, line) if '"' in line else line.split(self.delimiter)
            if not line and self._line > OPENING_ROWS and (blank := _BLANK_LINES.match(self._text, self._at)):
                self._at, self._line = blank.end(), self._line + blank[0].count(b"\n")

    def opening(self) -> list[Row]:
        return list(islice(self._rows(len(self._text)), OPENING_ROWS))

    def _is_plain(self, stretch: bytes, lines: int) -> bool:
        """Whether each line is blank, or holds as many cells as the table, none with a line end or a stray quote."""
        if b"\r" in stretch and _has_lone_return(stretch):
            return False
        if any(stretch.find(b"\n", at, at + _WINDOW) < 0 for at in range(0, len(stretch) - _WINDOW, _WINDOW)):
            return False
        if b'"' in stretch:
            mark = f"\\x{ord(self.delimiter):02x}"
            cell = rf'(?:[^"{mark}]*|"(?:[^"]|"")*")'
            rows = pl.Series([stretch.decode()]).str.split("\n").explode()
            is_whole = rows.str.contains(rf"^(?:{cell}(?:{mark}{cell}){{{self._width - 1}}})?\r?$").all()
            # The slow reader takes spaces between a quote and a delimiter for padding, even inside a cell.
            return is_whole and not rows.str.contains(f'" +{mark}').any()
        missing = lines * (self._width - 1) - _count(stretch, self.delimiter.encode())
        # polars refuses a line with too many cells, so with this many in all, none has too few.
        return not missing or missing == (self._width - 1) * len(re.findall(rb"(?m)^\r?\n", stretch))

    def _compiled(self, end: int) -> Stretch | None:
        stretch = self._text[self._at : end]
        lines = _count(stretch, b"\n") + (not stretch.endswith(b"\n"))
        if not (
            self.delimiter.isascii() and self.delimiter != " " and self._width > 1 and self._is_plain(stretch, lines)
        ):
            return None
        schema = dict.fromkeys(map(str, range(self._width)), pl.String)
        try:
            cells = pl.read_csv(stretch, has_header=False, separator=self.delimiter, schema=schema)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None
        if cells.height != lines:
            return None
        first, self._at, self._line = self._line + 1, end, self._line + lines
        is_tidy = not any(each in stretch for each in _PADDING_BYTES if each != self.delimiter.encode()) and not any(
            # Looking for one byte is far quicker, and mostly settles it.
            each[:1] in stretch and each in stretch
            for each in _WIDE_PADDING
        )
        return Stretch(cells, first, is_trimmed=is_tidy and b'"' not in stretch)

    def _stretches(self, end: int, sizes: tuple[int, ...]) -> Iterator[Row | Stretch]:
        if not sizes:
            yield from self._rows(end)
        while self._at < end:
            stop = min(self._text.find(b"\n", self._at + sizes[0]) + 1 or end, end)
            if stretch := self._compiled(stop):
                yield stretch
            else:
                yield from self._stretches(stop, sizes[1:])

    def rest(self, width: int) -> Iterator[Row | Stretch]:
        """What follows the opening, for a table of this width. Each call starts there again."""
        copy = copied(self)
        copy._width = width
        return copy._stretches(len(self._text), STRETCH_BYTES)
