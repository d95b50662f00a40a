"""Numbers as people write them. A cell is read under both decimal marks, and the evidence decides."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from shared.errors import InputError, quoted
from shared.records import Flags, Floats
from shared.tables.single_precision import all_as_meant
from shared.tables.table import DecimalMark, Table
from shared.tables.text import MISSING_MARKS, fold

_CURRENCY = r"(?:(?:US|R|A|C|NZ)?\$|[€£¥₹₩₺₽]|EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|BRL|CAD|AUD|kr\.?|zł|Kč)"
_DRESSED = re.compile(
    rf"'?([-+]?) ?{_CURRENCY}? ?([-+]?)([\d.,](?:[\d.,' ]*[\d.,])?)([eE][-+]?\d+)? ?(%|{_CURRENCY})?(-?)"
)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(\d*|{grouped})(?:[{decimal}](\d*))?")


_GRAMMARS = (_grammar(".", ","), _grammar(",", "."))
Readings = tuple[float | None, float | None]


def readings(text: str) -> Readings:
    """The value with a decimal point, and with a decimal comma. None where the cell cannot be read so."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    text = text.strip()
    bracketed = text.startswith("(") and text.endswith(")")
    dressed = _DRESSED.fullmatch(text[1:-1].strip() if bracketed else text) if len(text) < 400 else None
    if dressed is None:
        return None, None
    signs = dressed[1] + dressed[2] + dressed[6] + "-" * bracketed

    def read(grammar: re.Pattern[str]) -> float | None:
        parts = grammar.fullmatch(dressed[3])
        if parts is None or not (parts[1] or parts[2]) or len(signs) > 1:
            return None
        whole = re.sub(r"\D", "", parts[1])
        value = float(f"{signs}{whole or 0}.{parts[2] or 0}{dressed[4] or ''}")
        return (value / 100 if dressed[5] == "%" else value) if math.isfinite(value) else None

    return read(_GRAMMARS[0]), read(_GRAMMARS[1])


def read_number(text: str, decimal: DecimalMark) -> float | None:
    """One cell on its own: `decimal` only settles a tie."""
    point, comma = readings(text)
    first, second = (point, comma) if decimal == "." else (comma, point)
    return second if first is None else first


def evidence(cells: Iterable[Readings]) -> tuple[int, int]:
    """How many cells can only have a decimal point, and how many only a decimal comma."""
    kinds = [(point is not None, comma is not None) for point, comma in cells]
    return kinds.count((True, False)), kinds.count((False, True))


def typed_number(text: pl.Expr) -> pl.Expr:
    """Writes a number that was never text so that it cannot be taken for thousands."""
    return text.str.replace(r"^(-?[1-9]\d{0,2}\.\d{3})$", "${1}0")


@dataclass(frozen=True)
class Numbers:
    # NaN where empty or unreadable.
    values: Floats
    unreadable: Flags
    decimal: DecimalMark

    @property
    def is_numeric(self) -> bool:
        return bool(np.isfinite(self.values).sum() > self.unreadable.sum())


def _decimal_mark(table: Table, name: str, cells: dict[str, Readings]) -> DecimalMark:
    layout = table.layout
    points, commas = evidence(cells.values())
    if layout.decimal_is_set and layout.decimal:
        return layout.decimal
    if (points or commas) and not (layout.kind == "workbook" and points and commas):
        return "." if points >= commas else ","
    if layout.decimal:
        return layout.decimal
    for text, (point, comma) in cells.items():
        if point is None or comma is None or point == comma:
            continue
        plainly_point = ("." in text and layout.kind != "semicolons" and not commas) or text[0] in "$£"
        if not plainly_point:
            where = table.where((table.cells(name) == text).fill_null(False).to_numpy())
            raise InputError(
                f"In column {quoted(name)}, {where}, {quoted(text)} could be {point:g} or {comma:g}. "
                'Set input.decimal to "." or ",".'
            )
    return "."


def try_numbers(table: Table, name: str) -> Numbers:
    if fold(name) in table.computed:
        return Numbers(table.computed[fold(name)], np.zeros(table.rows, bool), ".")
    table = table.codes_behind(name) or table
    column = table.spellings(name)
    found = _read_cells(table, name, column.texts)
    return Numbers(column.by_row(all_as_meant(found.values)), column.by_row(found.unreadable), found.decimal)


def _read_cells(table: Table, name: str, cells: pl.Series) -> Numbers:
    plain = cells.cast(pl.Float64, strict=False)
    if plain.is_finite().sum() == cells.count() and (
        table.layout.decimal == "." or not cells.str.contains(".", literal=True).any()
    ):
        return Numbers(plain.to_numpy(), np.zeros(len(cells), bool), table.layout.decimal or ".")
    if table.layout.decimal == "," and not cells.str.contains(".", literal=True).any():
        plain = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        if plain.is_finite().sum() == cells.count():
            return Numbers(plain.to_numpy(), np.zeros(len(cells), bool), ",")
    texts = cells.drop_nulls().unique(maintain_order=True)
    read = {text: readings(text) for text in texts if text.lower() not in MISSING_MARKS}
    decimal = _decimal_mark(table, name, read)
    # A workbook's numeric cells always have a point, beside text cells that may have a comma.
    if table.layout.kind in ("workbook", "parquet"):
        values = [read_number(text, decimal) for text in read]
    else:
        values = [both[decimal == ","] for both in read.values()]
    known = pl.Series(list(read), dtype=pl.String)
    found = cells.replace_strict(known, pl.Series(values, dtype=pl.Float64), default=None, return_dtype=pl.Float64)
    unreadable = found.is_null() & cells.is_in(known.implode()).fill_null(False)
    return Numbers(found.to_numpy(), unreadable.to_numpy(), decimal)


def require_readable(table: Table, name: str, numbers: Numbers, remedy: str = "") -> Numbers:
    if numbers.unreadable.any():
        example = table.cells(name)[int(numbers.unreadable.argmax())]
        raise InputError(
            f"Column {quoted(name)} should hold numbers, but does not in {table.where(numbers.unreadable)} "
            f"(such as {quoted(example)}). Correct those cells{remedy}."
        )
    if (huge := np.abs(numbers.values) > 1e30).any():
        raise InputError(f"Column {quoted(name)} has numbers beyond 1e30 in {table.where(huge)}.")
    return numbers


def complete_numbers(table: Table, name: str) -> Floats:
    values = require_readable(table, name, try_numbers(table, name)).values
    if (empty := np.isnan(values)).any():
        raise InputError(f"Column {quoted(name)} is empty in {table.where(empty)}. Fill or remove those rows.")
    return values


def positive_numbers(table: Table, name: str, role: str) -> Floats:
    values = complete_numbers(table, name)
    if (unusable := values <= 0).any():
        raise InputError(f"The {role} {quoted(name)} is not above zero in {table.where(unusable)}.")
    return values
