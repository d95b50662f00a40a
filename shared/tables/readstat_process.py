"""Turns a SAS, Stata or SPSS file on stdin into columns of text, as JSON on stdout."""

import io
import os
import resource
import sys
from contextlib import suppress

import orjson


def _text(value: object, labels: dict[object, str]) -> str | None:
    if value is None or value != value:
        return None
    return labels.get(value) or str(int(value) if isinstance(value, float) and value.is_integer() else value)


def main(reader: str, most_rows: str, most_bytes: str) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import pyreadstat

    # macOS has no such limit.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (int(most_bytes), int(most_bytes)))
    read = getattr(pyreadstat, f"read_{reader}")
    columns, about = read(io.BytesIO(sys.stdin.buffer.read()), row_limit=int(most_rows), output_format="dict")
    found = []
    for name, values in columns.items():
        labels = about.variable_value_labels.get(name, {})
        # Labels on a few values, as on 99 for "unknown", do not make a column of levels.
        labels = labels if all(value in labels or _text(value, {}) is None for value in set(values)) else {}
        is_number = not labels and about.readstat_variable_types[name] != "string"
        found.append({"name": name, "is_number": is_number, "cells": [_text(value, labels) for value in values]})
    sys.stdout.buffer.write(orjson.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
