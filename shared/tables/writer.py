"""CSV output in which users' text stays text."""

import io
import re

import polars as pl

# A spreadsheet runs a cell that starts with one of these, unless it is a plain number.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^-?\d+(\.\d+)?$"


def to_csv(frame: pl.DataFrame, *, header: bool = True) -> bytes:
    """Numbers keep full precision. Text that would become a formula gets an apostrophe in front."""

    def inert(column: pl.Series) -> pl.Series:
        if column.dtype == pl.String and (suspects := column.str.contains(_FORMULA)).any():
            runs = suspects & ~column.str.contains(_NUMBER)
            column = ("'" + column).zip_with(runs.fill_null(False), column).alias(column.name)
        return column.alias("'" + column.name) if re.search(_FORMULA, column.name) else column

    buffer = io.BytesIO()
    pl.DataFrame([inert(column) for column in frame]).write_csv(buffer, include_header=header)
    return buffer.getvalue()
