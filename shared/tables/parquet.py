"""Parquet, whose typed cells become the text that a CSV file would hold."""

import io

import polars as pl

from shared.errors import InputError, quoted
from shared.tables.decoding import check_inflation
from shared.tables.grid import check_size, trimmed
from shared.tables.numbers import typed_number
from shared.tables.table import LAYOUT_KEY, LINE, Cells, Layout, Table

_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError)


def as_text(column: pl.Expr, kind: pl.DataType) -> pl.Expr | None:
    """None for a kind that has no plain value."""
    if kind.is_nested() or kind in (pl.Binary, pl.Object) or isinstance(kind, pl.BaseExtension):
        return None
    if kind == pl.Duration:
        return as_text(column.dt.total_seconds(fractional=True) / 86_400, pl.Float64())
    if kind.is_float():
        return typed_number(column.fill_nan(None).cast(pl.String))
    if kind.is_decimal():
        # A whole number is written as one, or an id would not match the same id in a CSV file.
        return typed_number(column.cast(pl.String).str.replace(r"\.0+$", ""))
    return trimmed(column.cast(pl.String))


def _packed_table(source: pl.LazyFrame, described: str) -> Table:
    layout = Layout.model_validate_json(described)
    cells = (trimmed(pl.col(name).cast(pl.String)).alias(name) for name in map(str, range(len(layout.names))))
    return Table(layout, source.select(*cells, pl.col(LINE).cast(pl.Int32).fill_null(0)).collect())


def _cells(source: pl.LazyFrame, schema: pl.Schema, rows: int) -> Cells:
    columns, unreadable = [], {}
    for index, (name, kind) in enumerate(schema.items()):
        text = as_text(pl.nth(index), kind)
        if text is None:
            unreadable[index] = (
                f"The Parquet column {quoted(name)} holds {quoted(kind)}; only plain values can be read. "
                "Export it as text or numbers."
            )
        columns.append((pl.repeat(None, rows, dtype=pl.String) if text is None else text).alias(str(index)))
    frame = source.select(columns).collect().with_columns(pl.int_range(1, rows + 1, dtype=pl.Int32).alias(LINE))
    return Cells([name.strip() for name in schema], frame, unreadable)


def read_parquet(data: bytes, max_rows: int, max_bytes: int) -> Table | Cells:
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
        return _cells(source, schema, rows)
    except _FAULTS:
        raise InputError("The Parquet file is damaged or cut short.") from None
