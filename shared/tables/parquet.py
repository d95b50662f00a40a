"""Parquet, whose typed cells become the text that a CSV file would hold."""

import io
import json

import polars as pl

from shared.errors import InputError, quoted
from shared.tables.decoding import check_inflation
from shared.tables.grid import UNTRIMMED, check_size, trimmed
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


def _is_tidy(table: Table) -> bool:
    """Whether it is as `Table.pack` writes it. One column at a time is unpacked to see."""
    assert table.packed is not None
    names, schema = list(map(str, range(len(table.layout.names)))), pl.read_parquet_schema(table.packed)
    if list(schema) != [*names, LINE] or schema[LINE] != pl.Int32 or table.frame[LINE].has_nulls():
        return False
    for name in names:
        cells = pl.read_parquet(table.packed, columns=[name])[name]
        texts = cells.dtype.categories if isinstance(cells.dtype, pl.Enum) else cells
        if texts.dtype != pl.String or texts.str.contains(UNTRIMMED).any():
            return False
    return True


def _packed_table(data: bytes, source: pl.LazyFrame, described: str) -> Table:
    if _is_tidy(table := Table.unpack(data)):
        return table
    layout = Layout.model_validate_json(described)
    cells = (trimmed(pl.col(name).cast(pl.String)).alias(name) for name in map(str, range(len(layout.names))))
    return Table(layout, source.select(*cells, pl.col(LINE).cast(pl.Int32).fill_null(0)).collect())


def _categorical(schema: pl.Schema, metadata: dict[str, str]) -> list[int]:
    """Parquet has no categorical type for numbers, so pandas says in a note of its own which columns were."""
    try:
        described = json.loads(metadata.get("pandas", "{}")).get("columns", [])
        noted = {
            str(each.get("field_name") or each["name"]) for each in described if each["pandas_type"] == "categorical"
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        noted = set()
    return [
        position
        for position, (name, kind) in enumerate(schema.items())
        if name in noted or isinstance(kind, pl.Categorical | pl.Enum)
    ]


def _cells(source: pl.LazyFrame, schema: pl.Schema, rows: int, metadata: dict[str, str]) -> Cells:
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
    return Cells([name.strip() for name in schema], frame, unreadable, _categorical(schema, metadata))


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
        metadata = pl.read_parquet_metadata(io.BytesIO(data))
        if described := metadata.get(LAYOUT_KEY):
            return _packed_table(data, source, described)
        return _cells(source, schema, rows, metadata)
    except _FAULTS:
        raise InputError("The Parquet file is damaged or cut short.") from None
