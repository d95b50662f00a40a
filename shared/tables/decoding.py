"""From a file's bytes to UTF-8 text: compression, archives and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

from shared.errors import InputError, TooLargeError, listing, quoted

ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[str, tuple[tuple[bytes, ...], Callable[[IO[bytes]], Any]]] = {
    "gzip": ((b"\x1f\x8b",), gzip.open),
    "bzip2": (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
    "xz": ((b"\xfd7zXZ\x00",), lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# Tables compress about tenfold. Far beyond that, a file is built to exhaust memory.
_MOST_INFLATION = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Encodings in which the bytes before a fault can be read again.
_PLAIN = ("utf-8", "cp1252", "cp1250", "utf-16-le", "utf-16-be")
_SAMPLE_BYTES = 4 << 20


def check_inflation(packed: int, unpacked: int, max_bytes: int) -> None:
    limit = min(max_bytes, max(_MOST_INFLATION * packed, 32 << 20))
    if unpacked > limit:
        raise TooLargeError(f"The file decompresses to more than {limit:,} bytes, the limit for its size.")


def _inflate(name: str, opening: Callable[[], IO[bytes]], packed: int, max_bytes: int) -> bytes:
    def pieces() -> Iterator[bytes]:
        size = 0
        with opening() as stream:
            while piece := stream.read(1 << 20):
                size += len(piece)
                check_inflation(packed, size, max_bytes)
                yield piece

    try:
        # Measure first: a bomb is refused before any of it is kept.
        sum(map(len, pieces()))
        return b"".join(pieces())
    except _DAMAGE:
        raise InputError(f"The {name} file is damaged or cut short.") from None


def _only_member(data: bytes) -> tuple[zipfile.ZipFile, zipfile.ZipInfo] | None:
    """None for a spreadsheet, which is a zip archive too."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _DAMAGE:
        raise InputError("The zip archive or xlsx workbook is damaged or cut short.") from None
    names = archive.namelist()
    if "xl/workbook.bin" in names or "content.xml" in names:
        kind = "an OpenDocument file" if "content.xml" in names else "a binary Excel workbook (xlsb)"
        raise InputError(f"The file is {kind}, which is not read. Save it as xlsx or CSV.")
    if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
        return None
    files = [each for each in archive.infolist() if not each.is_dir()]
    files = [each for each in files if not any(part.startswith((".", "__MACOSX")) for part in each.filename.split("/"))]
    if len(files) != 1:
        held = listing(quoted(each.filename) for each in files) or "no file"
        raise InputError(f"The zip archive holds {held}. Unzip it, and give the one file that has the table.")
    if files[0].flag_bits & 1:
        raise InputError("The zip archive has a password. Unzip it first.")
    return archive, files[0]


def unwrap(data: bytes, max_bytes: int) -> bytes:
    """The file inside a compressed one, or inside an archive that holds nothing else."""
    packed = len(data)
    for name, (marks, opening) in _COMPRESSIONS.items():
        if data.startswith(marks):
            data = _inflate(name, partial(_opened, opening, data), packed, max_bytes)
            break
    if data.startswith((ZIP, b"PK\x05\x06")) and (found := _only_member(data)):
        data = _inflate("zip", partial(found[0].open, found[1]), packed, max_bytes)
    return data


def _opened(opening: Callable[[IO[bytes]], Any], data: bytes) -> IO[bytes]:
    stream: IO[bytes] = opening(io.BytesIO(data))
    return stream


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    opening = data[:400]
    for encoding, high, low in (("utf-16-le", opening[1::2], opening[::2]), ("utf-16-be", opening[::2], opening[1::2])):
        # A binary file has zeros in both halves.
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _row_of(error: UnicodeDecodeError, encoding: str) -> int:
    before = error.object[: error.start].decode(encoding, "replace")
    return 1 + max(before.count("\n"), before.count("\r"))


def _legacy_text(data: bytes, error: UnicodeDecodeError, warnings: list[str]) -> str:
    """For bytes that are not UTF-8."""
    around = data[max(error.start - _SAMPLE_BYTES, 0) : error.start + _SAMPLE_BYTES].decode("utf-8", "replace")
    invalid = around.count("\ufffd")
    valid = len(around) - len(around.encode("ascii", "ignore")) - invalid
    found = f"Row {_row_of(error, 'utf-8')} holds the byte 0x{data[error.start]:02X}, which is not UTF-8"
    if valid > invalid:
        raise InputError(f"{found}, though other text in the file is. Correct that cell, and save the file as UTF-8.")
    if 10 * valid > invalid:
        raise InputError(
            f"{found}. The file mixes encodings, or is in an East Asian code page. Save it as UTF-8, or set "
            "input.encoding (such as gbk, cp932 or cp949)."
        )
    warnings.append("The file is not UTF-8 and was read as Windows-1252. If letters look wrong, set input.encoding.")
    return _decoded(data, "cp1252")


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        where = (
            f" in row {_row_of(error, encoding)}"
            if isinstance(error, UnicodeDecodeError) and encoding in _PLAIN
            else ""
        )
        raise InputError(f"The file is not valid {encoding} text{where}. Set input.encoding.") from None


def as_utf8(data: bytes, encoding: str | None, warnings: list[str]) -> bytes:
    encoding = encoding or _marked_encoding(data)
    if encoding in (None, "utf-8") and b"\0" in data:
        raise not_a_table()
    if encoding in (None, "utf-8", "cp1252") and data.isascii():
        return data
    if encoding in (None, "utf-8"):
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return (_decoded(data, encoding) if encoding else _legacy_text(data, error, warnings)).encode()
        return data
    try:
        return _decoded(data, encoding).encode()
    except UnicodeEncodeError:
        raise InputError(f"The file is not valid {encoding} text. Set input.encoding.") from None


def not_a_table() -> InputError:
    return InputError(
        "The file is not a table, or is damaged: it holds a NUL character. Send CSV, TSV, Parquet or xlsx."
    )
