"""Turns a SAS, Stata or SPSS file on stdin into columns of text, as JSON on stdout."""

import io
import os
import sys
from collections import Counter
from contextlib import suppress
from typing import Any

import orjson

from shared.tables.time_formats import UnknownCalendarError, converter_for


def _plain(value: object, stored_as: str) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if stored_as == "float" and isinstance(value, float):
        import numpy as np

        # Its shortest spelling in 32 bits, so that 0.7 stays 0.7.
        return str(np.float32(value))
    return str(value)


def _with_labels(texts: dict[Any, str], labels: dict[Any, str]) -> dict[str, Any]:
    """Where a code has no label, the column may still be used as numbers, so its codes are kept beside the labels."""
    named = {value: labels.get(value, "").strip() or code for value, code in texts.items()}
    if all(value in labels for value in texts):
        return {"texts": named, "is_categorical": True}
    uses = Counter(named.values())
    named = {value: label if uses[label] == 1 else f"{label} ({texts[value]})" for value, label in named.items()}
    codes = {label: texts[value] for value, label in named.items() if value in labels}
    return {"texts": named, "is_categorical": True, "codes": codes}


def _described(reader: str, name: str, distinct: set[Any], about: Any) -> dict[str, Any]:
    """Return the text of each distinct value under `texts`, and what kind of column this is."""
    stored_as = about.readstat_variable_types[name]
    is_number = stored_as != "string"
    if is_number and (convert := converter_for(reader, about.original_variable_types.get(name) or "")):
        try:
            return {"texts": {value: convert(value) for value in distinct}}
        except UnknownCalendarError:
            return {"texts": {}, "has_unknown_calendar": True}
    texts = {value: _plain(value, stored_as) for value in distinct}
    labels = about.variable_value_labels.get(name, {})
    # Labels on a few values, as on 99 for "unknown", do not make a column of levels.
    if 2 * sum(value in labels for value in distinct) > len(distinct):
        return _with_labels(texts, labels)
    return {"texts": texts, "is_number": is_number}


def _limit_memory(most_bytes: int) -> None:
    """Windows and macOS have no such limit."""
    if sys.platform != "win32":
        with suppress(ImportError, ValueError, OSError):
            import resource

            resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))


def main(reader: str, most_rows: str, most_bytes: str) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import pyreadstat

    _limit_memory(int(most_bytes))
    read = getattr(pyreadstat, f"read_{reader}")
    file = io.BytesIO(sys.stdin.buffer.read())
    columns, about = read(file, row_limit=int(most_rows), output_format="dict", disable_datetime_conversion=True)
    found = []
    for name, values in columns.items():
        distinct = {value for value in values if value not in (None, "") and value == value}
        column = _described(reader, name, distinct, about)
        texts = column.pop("texts")
        found.append({"name": name, "cells": [texts.get(value) for value in values], **column})
    sys.stdout.buffer.write(orjson.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
