"""Arrays in as few bytes, and with as few copies, as a large book needs."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FEWEST_PACKED, _MOST_VALUES, _BLOCK = 10_000, 1 << 16, 1 << 16
_KINDS = {"f": "F", "i": "I", "u": "U"}


def _as_indices(row: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Its few values, and each entry's position among them."""
    import polars as pl

    # As bits, so that every value comes back exactly.
    bits = pl.Series(row.view(f"i{row.itemsize}"))
    if bits.gather_every(len(row) // 2000).n_unique() > 1500 or len(values := bits.unique().sort()) > _MOST_VALUES:
        return None
    kind = pl.UInt8 if len(values) <= 256 else pl.UInt16
    positions = bits.replace_strict(values, pl.int_range(len(values), dtype=pl.UInt32, eager=True).cast(kind))
    return values.to_numpy().view(row.dtype), positions.to_numpy()


def compacted(tensors: dict[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], dict[str, list[int]]]:
    """Each long row that has few values, as those and their positions; and the shapes of the arrays so split."""
    compact, shapes = {}, {}
    for name, array in tensors.items():
        if array.ndim not in (1, 2) or array.shape[-1] < _FEWEST_PACKED or array.itemsize == 1 or not array.size:
            compact[name] = array
        elif array.dtype == np.int16:
            compact[name] = array.astype(np.int8) if np.abs(array).max() < 128 else array
        else:
            shapes[name] = list(array.shape)
            for number, row in enumerate(np.atleast_2d(array)):
                if found := _as_indices(row):
                    compact[f"{name}.{number}.values"], row = found
                compact[f"{name}.{number}"] = row
    return compact, shapes


def expanded(compact: dict[str, NDArray[Any]], shapes: dict[str, list[int]]) -> dict[str, NDArray[Any]]:
    tensors = {name: array.astype(np.int16) if array.dtype == np.int8 else array for name, array in compact.items()}
    for name, shape in shapes.items():
        rows = [
            (compact[f"{name}.{n}"], compact.get(f"{name}.{n}.values")) for n in range(shape[0] if shape[1:] else 1)
        ]
        kind = (rows[0][0] if rows[0][1] is None else rows[0][1]).dtype
        if any(row.shape != (shape[-1],) for row, _ in rows):
            raise ValueError("a row has another length than its array")
        whole = np.empty((len(rows), shape[-1]), kind)
        for target, (row, values) in zip(whole, rows, strict=True):
            for start in range(0, len(row), _BLOCK):
                some = row[start : start + _BLOCK]
                target[start : start + _BLOCK] = some if values is None else values.take(some)
        tensors[name] = whole.reshape(shape)
    return tensors


def as_safetensors(tensors: dict[str, NDArray[Any]]) -> bytes:
    """The library's own writer holds two copies of the whole at once."""
    header, buffers, end = {}, [], 0
    for name, array in sorted(tensors.items(), key=lambda item: (-item[1].itemsize, item[0])):
        kind = "BOOL" if array.dtype == np.bool_ else f"{_KINDS[array.dtype.kind]}{8 * array.itemsize}"
        header[name] = {"dtype": kind, "shape": array.shape, "data_offsets": [end, end := end + array.nbytes]}
        buffers.append(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return b"".join([len(text).to_bytes(8, "little"), text, *buffers])
