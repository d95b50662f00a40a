"""Writes a sheet from top to bottom. Only a `Formula` becomes a formula, so that users' text stays text."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import IO, Any

import xlsxwriter  # type: ignore[import-untyped]
from xlsxwriter.utility import xl_col_to_name  # type: ignore[import-untyped]

_HEADER = {"bold": True, "bottom": 1, "bg_color": "#E8EEF6", "text_wrap": True, "valign": "top"}
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 14},
    "header": _HEADER,
    "right header": _HEADER | {"align": "right"},
    "fact": {"num_format": "#,##0.####", "align": "left"},
    "whole fact": {"num_format": "#,##0", "align": "left"},
    "check": {"align": "right"},
    "text": {"text_wrap": True, "valign": "top", "align": "left"},
    # The format "@" keeps a cell from turning into a formula when someone edits it.
    "label": {"num_format": "@", "valign": "top"},
    "note": {"text_wrap": True, "valign": "top", "font_color": "#485362"},
    "plain": {"align": "left", "valign": "top"},
    "number": {},
    "ratio": {"num_format": "0.0000"},
    "price": {"num_format": "#,##0.000000"},
    "result": {"num_format": "#,##0.000000", "bold": True, "bg_color": "#E8EEF6"},
    "change": {"num_format": "+0.0%;-0.0%;0.0%", "valign": "top"},
    "number input": {"bg_color": "#FFF8DC", "border": 1},
    "text input": {"bg_color": "#FFF8DC", "border": 1, "num_format": "@", "align": "right"},
}
_LONGEST_NAME, _LONGEST_TEXT = 31, 32_767
_LINE_HEIGHT = 15
_NOT_IN_NAMES = re.compile(r"[\[\]:*?/\\'\x00-\x1f\ufffe\uffff]|[^\x00-\uffff]")


@dataclass(frozen=True)
class Formula:
    text: str


Value = str | float | Formula | None


def column_letters(number: int) -> str:
    """Column 0 is A."""
    return str(xl_col_to_name(number))


class Sheet:
    def __init__(self, sheet: Any, formats: dict[str, Any], widths: Sequence[int]) -> None:
        self._sheet, self._formats, self._widths = sheet, formats, widths
        # The number of the next row, as a formula would write it.
        self.next_row = 1
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width)
        sheet.hide_gridlines(2)
        sheet.fit_to_pages(1, 0)

    def _put(self, column: int, value: Value, style: str) -> None:
        place, cell_format = (self.next_row - 1, column), self._formats[style]
        if isinstance(value, Formula):
            # With no stored result, every program works the formula out when it opens the file.
            self._sheet.write_formula(*place, f"={value.text}", cell_format, "")
        elif isinstance(value, str) and value:
            self._sheet.write_string(*place, value[:_LONGEST_TEXT], cell_format)
        elif isinstance(value, int | float) and math.isfinite(value):
            self._sheet.write_number(*place, value, cell_format)
        else:
            self._sheet.write_blank(*place, None, cell_format)

    def row(self, values: Sequence[Value], styles: Sequence[str]) -> int:
        """Write a row, and return its number. The last style holds for any further values."""
        for column, value in enumerate(values):
            self._put(column, value, styles[min(column, len(styles) - 1)])
        self.next_row += 1
        return self.next_row - 1

    def skip(self) -> None:
        self.next_row += 1

    def title(self, text: str) -> None:
        self.row([text], ["title"])

    def header(self, names: Sequence[str], *, text_columns: int = 1, freeze: bool = False) -> None:
        """The names after the `text_columns` stand on the right, above their numbers."""
        self.skip()
        row = self.row(names, [*["header"] * text_columns, "right header"])
        if freeze:
            self._sheet.freeze_panes(row, 0)
            self._sheet.repeat_rows(row - 1)

    def notes(self, paragraphs: Iterable[str]) -> None:
        """Write each across all the columns. A merged row does not find its own height."""
        for text in paragraphs:
            row = self.next_row - 1
            self._sheet.merge_range(row, 0, row, len(self._widths) - 1, "", self._formats["note"])
            self._sheet.set_row(row, _LINE_HEIGHT * math.ceil(len(text) / sum(self._widths)) + 3)
            self.row([text], ["note"])


class Workbook:
    def __init__(self, file: IO[bytes], fixed_names: Iterable[str]) -> None:
        """A sheet that is named after a user's column never takes one of the `fixed_names`."""
        self._book = xlsxwriter.Workbook(file, {"in_memory": True, "strings_to_formulas": False})
        self._formats = {name: self._book.add_format(style) for name, style in _STYLES.items()}
        # Excel keeps "History" for itself.
        self._taken = {name.casefold() for name in [*fixed_names, "History"]}

    def free_name(self, wanted: str) -> str:
        stem = _NOT_IN_NAMES.sub("_", wanted).strip() or "Factor"
        name, number = stem[:_LONGEST_NAME], 1
        while name.casefold() in self._taken:
            number += 1
            name = f"{stem[: _LONGEST_NAME - 6]} ({number})"
        self._taken.add(name.casefold())
        return name

    def sheet(self, name: str, widths: Sequence[int]) -> Sheet:
        return Sheet(self._book.add_worksheet(name), self._formats, widths)

    def close(self) -> None:
        self._book.close()
