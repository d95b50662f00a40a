"""Delimited text: compression, encoding and delimiter."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from shared.errors import InputError, TooLargeError
from shared.tables.grid import Row

GZIP = b"\x1f\x8b"
_LONGEST_LINE = 1 << 20
# Tables compress about tenfold. Far beyond that, a file is built to exhaust memory.
_MOST_INFLATION = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_inflation(packed: int, unpacked: int, max_bytes: int) -> None:
    limit = min(max_bytes, max(_MOST_INFLATION * packed, 32 << 20))
    if unpacked > limit:
        raise TooLargeError(f"The file decompresses to more than {limit:,} bytes, the limit for its size.")


def pieces(data: bytes, max_bytes: int) -> Iterator[bytes]:
    """The content a megabyte at a time, so that checking it costs no memory."""
    size = 0
    with open_bytes(data) as stream:
        try:
            while piece := stream.read(1 << 20):
                size += len(piece)
                check_inflation(len(data), size, max_bytes)
                yield piece
        except (OSError, EOFError, zlib.error):
            raise InputError("The gzip file is damaged or cut short.") from None


def open_bytes(data: bytes) -> gzip.GzipFile | io.BytesIO:
    return gzip.GzipFile(fileobj=io.BytesIO(data)) if data.startswith(GZIP) else io.BytesIO(data)


def detect_encoding(data: bytes, max_bytes: int, warnings: list[str]) -> str:
    opening = next(pieces(data, max_bytes), b"")[:400]
    for mark, encoding in _MARKS.items():
        if opening.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", opening[1::2]), ("utf-16-be", opening[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid = invalid = 0
    for piece in pieces(data, max_bytes):
        text = decoder.decode(piece)
        invalid += text.count("\ufffd") - piece.count("\ufffd".encode())
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    if invalid <= 0:
        return "utf-8"
    if 10 * valid > invalid:
        raise InputError(
            "The file is in an East Asian code page, or mixes encodings. Save it as UTF-8, or set input.encoding "
            "(such as gbk, cp932 or cp949)."
        )
    warnings.append("The file is not UTF-8 and was read as Windows-1252. If letters look wrong, set input.encoding.")
    return "cp1252"


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(open_bytes(data), encoding, newline="") as text:
        try:
            while line := text.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise TooLargeError(f"The file has a line of more than {_LONGEST_LINE:,} characters.")
                if "\0" in line:
                    raise InputError(
                        "The file is not a table, or is damaged: it holds a NUL character. "
                        "Send CSV, TSV, gzip, Parquet or xlsx."
                    )
                yield line.lstrip("\ufeff")
        except UnicodeError:
            raise InputError(f"The file is not valid {encoding} text. Set input.encoding.") from None


def _detect_delimiter(opening: list[str]) -> str:
    def regular_rows(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in csv.reader(opening, delimiter=delimiter) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    # The comma comes last among equals, because it also sits inside numbers.
    best = max("\t;|,", key=regular_rows)
    return best if regular_rows(best) else ","


def delimited_rows(data: bytes, encoding: str, delimiter: str | None) -> tuple[str, Iterator[Row]]:
    lines = _lines(data, encoding)
    opening = list(islice(lines, 200))
    if opening and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?[\r\n]*', opening[0], re.IGNORECASE)):
        opening[0], delimiter = "\n", delimiter or declared[1]
    chosen = delimiter or _detect_delimiter(opening)

    def rows() -> Iterator[Row]:
        # Strict, so that an unclosed quote cannot swallow rows; hence padding after a quote goes first.
        padding = re.compile(rf'" +(?={re.escape(chosen)}|[\r\n]*$)')
        tidy = (padding.sub('"', line) if '" ' in line else line for line in chain(opening, lines))
        reader = csv.reader(tidy, delimiter=chosen, skipinitialspace=True, strict=True)
        line = 0
        try:
            for cells in reader:
                yield line + 1, cells
                line = reader.line_num
        except csv.Error:
            raise InputError(f"Row {line + 1} has a quote that is not closed, or a cell too long.") from None

    return chosen, rows()
