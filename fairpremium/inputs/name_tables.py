"""Reads a user's own tables of names, which a spec gives as files or frames and the TTP takes as counts."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from fairpremium.inputs.frames import as_parquet
from shared.errors import InputError, ProblemError, quoted
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.reader import read_table
from shared.tables.table import InputOptions, Table

_PARTS = ("surname", "first")


def _counts(table: Table, levels: list[str]) -> dict[str, list[float]]:
    """The table has the column `name`, and one for each level. The rows of one name add up."""
    columns = np.array([require_readable(table, level, try_numbers(table, level)).values for level in levels])
    for level, column in zip(levels, columns, strict=True):
        if (is_wrong := ~(column >= 0)).any():
            raise InputError(f"The count of {quoted(level)} is empty or negative in {table.where(is_wrong)}.")
    counts: dict[str, np.ndarray] = {}
    for name, row in zip(table.cells("name"), columns.T, strict=True):
        if name is not None:
            counts[name] = counts.get(name, 0) + row
    return {name: row.tolist() for name, row in counts.items()}


def _read(source: object, levels: list[str], folder: Path) -> dict[str, list[float]]:
    is_path = isinstance(source, str | os.PathLike)
    try:
        content = (folder / str(source)).read_bytes() if is_path else as_parquet(source, ())
        return _counts(read_table(content, InputOptions()), levels)
    except (ProblemError, TypeError) as error:
        raise InputError(f"In {source if is_path else 'name_table'}: {error}") from None


def with_tables_read(section: Any, folder: Path) -> Any:
    """Return a [sensitive] section with counts in place of its tables' files. Paths start from `folder`."""
    given = section.get("name_table") if isinstance(section, dict) else None
    if not isinstance(given, dict) or not isinstance(given.get("levels"), list) or not given["levels"]:
        return section
    levels = [str(level) for level in given["levels"]]
    sources = {part: given[part] for part in _PARTS if not isinstance(given.get(part), dict | None)}
    return section | {"name_table": given | {part: _read(source, levels, folder) for part, source in sources.items()}}
