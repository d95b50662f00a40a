"""Between a caller's data frames and tables. pandas is never imported here, and pyarrow is not needed."""

import io
import sys
from collections.abc import Sequence
from typing import Any

import polars as pl

from shared.errors import InputError
from shared.tables.text import fold


def is_pandas(frame: object) -> bool:
    return isinstance(frame, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def _floats(name: str, column: Any) -> pl.Series:
    """A 32-bit number stays one, so that it is written as the short number that was meant."""
    narrow = getattr(column.dtype, "itemsize", 8) <= 4
    values = column.to_numpy("float32" if narrow else "float64", na_value=float("nan"))
    return pl.Series(name, values, nan_to_null=True)


def _series(name: str, column: Any) -> pl.Series:
    if column.dtype.name == "category":
        levels = _series(name, column.cat.categories.to_series()).cast(pl.String)
        codes = pl.Series(column.cat.codes.to_numpy(), dtype=pl.Int64)
        return levels.gather(codes.set(codes < 0, None)).cast(pl.Categorical)
    if column.dtype.kind == "f":
        return _floats(name, column)
    values = column.to_numpy()
    # A nullable integer would come as a float, which rounds a long id.
    if values.dtype.kind in "biuM" and values.dtype == column.dtype:
        # pandas holds a far date, such as 9999-12-31, in seconds, which polars does not take.
        return pl.Series(name, values.astype("datetime64[us]") if values.dtype == "datetime64[s]" else values)
    cells = zip(column.astype(object).tolist(), column.isna().tolist(), strict=True)
    return pl.Series(name, [None if is_empty else str(cell) for cell, is_empty in cells], pl.String)


def with_index_columns(frame: Any) -> Any:
    """A named index counts as a column, since ids are often kept there."""
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(names) if names else frame


def _from_pandas(frame: Any, wanted: Sequence[str]) -> pl.DataFrame:
    columns = [(str(name), column) for name, column in with_index_columns(frame).items()]
    used = [(name, column) for name, column in columns if fold(name) in map(fold, wanted)]
    names = [name for name, _ in used]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"There are several columns named {repeated[0]!r}. Rename all but one.")
    # Where a column is lacking, the others are there for the error to suggest one.
    is_complete = wanted and set(map(fold, wanted)) <= set(map(fold, names))
    return pl.DataFrame([_series(name, column) for name, column in dict(used if is_complete else columns).items()])


def as_parquet(frame: object, wanted: Sequence[str]) -> bytes:
    """Of a pandas frame, only the `wanted` columns are converted, unless none is named."""
    if is_pandas(frame):
        frame = _from_pandas(frame, wanted)
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, pl.DataFrame):
        raise TypeError(f"a table is a path, or a pandas or polars frame, not {type(frame).__name__}")
    buffer = io.BytesIO()
    frame.write_parquet(buffer, compression="uncompressed", statistics=False)
    return buffer.getvalue()


def _own_ids(names: Sequence[object], id_column: str | None) -> Any:
    return next((name for name in names if id_column and fold(str(name)) == fold(id_column)), None)


def prices_like(policies: Any, content: bytes, id_column: str | None) -> Any:
    """prices.csv as a frame of the policies' kind, with their own ids and index, so that it joins back."""
    prices = pl.read_csv(content, infer_schema=False).with_columns(pl.exclude("id").cast(pl.Float64))
    numbers = prices["id"].cast(pl.Int64, strict=False)
    if numbers.cast(pl.String).equals(prices["id"]):
        prices = prices.with_columns(numbers)
    if is_pandas(policies):
        whole, columns = with_index_columns(policies), {column.name: column.to_numpy() for column in prices}
        if (name := _own_ids(list(whole.columns), id_column)) is not None:
            columns["id"] = whole[name].array
        return sys.modules["pandas"].DataFrame(columns, index=policies.index)
    if isinstance(policies, pl.DataFrame) and (name := _own_ids(policies.columns, id_column)):
        return prices.with_columns(id=policies[name])
    return prices
