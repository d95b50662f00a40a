"""Typed records that hold arrays, and their one binary form: JSON and tensors in a safetensors file."""

import json
from typing import Annotated, Any, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo
from safetensors import SafetensorError

from shared.errors import InputError

_FORMAT, _COMPACT_FORMAT = 1, 2
_FEWEST_PACKED, _MOST_VALUES = 10_000, 1 << 16
_DOCUMENT = "document"


def _detach(array: NDArray[Any], info: SerializationInfo) -> str:
    tensors = info.context
    assert tensors is not None, "records with arrays are written by Record.pack"
    name = str(len(tensors))
    tensors[name] = np.ascontiguousarray(array)
    return name


def _attach(dtype: type[np.generic]) -> PlainValidator:
    def validate(value: object, info: ValidationInfo) -> NDArray[Any]:
        if info.context is None:
            return np.asarray(value, dtype=dtype)
        array = info.context.get(value) if isinstance(value, str) else None
        if not isinstance(array, np.ndarray) or array.dtype != dtype:
            raise ValueError(f"expected an array of {np.dtype(dtype).name}")
        return array

    return PlainValidator(validate)


Floats = Annotated[NDArray[np.floating[Any]], _attach(np.float64), PlainSerializer(_detach)]
Codes = Annotated[NDArray[np.integer[Any]], _attach(np.int16), PlainSerializer(_detach)]
Counts = Annotated[NDArray[np.int64], _attach(np.int64), PlainSerializer(_detach)]
Masks = Annotated[NDArray[np.uint32], _attach(np.uint32), PlainSerializer(_detach)]
Octets = Annotated[NDArray[np.uint8], _attach(np.uint8), PlainSerializer(_detach)]
Flags = Annotated[NDArray[np.bool_], _attach(np.bool_), PlainSerializer(_detach)]
Indices = NDArray[np.integer[Any]]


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


def _compacted(tensors: dict[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], dict[str, list[int]]]:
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


def _expanded(compact: dict[str, NDArray[Any]], shapes: dict[str, list[int]]) -> dict[str, NDArray[Any]]:
    tensors = {name: array.astype(np.int16) if array.dtype == np.int8 else array for name, array in compact.items()}
    for name, shape in shapes.items():
        rows = [
            (compact[f"{name}.{n}"], compact.get(f"{name}.{n}.values")) for n in range(shape[0] if shape[1:] else 1)
        ]
        tensors[name] = np.stack([row if values is None else values.take(row) for row, values in rows]).reshape(shape)
    return tensors


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    def pack(self, *, compact: bool = False) -> bytes:
        """The first release cannot read a compact record."""
        tensors: dict[str, NDArray[Any]] = {}
        body = self.model_dump(mode="json", context=tensors)
        layout: dict[str, object] = {"format": _FORMAT}
        if compact:
            tensors, shapes = _compacted(tensors)
            layout = {"format": _COMPACT_FORMAT, "shapes": shapes}
        document = json.dumps({**layout, "body": body}).encode()
        return safetensors.numpy.save({**tensors, _DOCUMENT: np.frombuffer(document, np.uint8)})

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            tensors = safetensors.numpy.load(data)
            document = json.loads(tensors[_DOCUMENT].tobytes())
            if document["format"] == _COMPACT_FORMAT:
                tensors = _expanded(tensors, dict(document["shapes"]))
            elif document["format"] != _FORMAT:
                raise InputError(f"The {cls.__name__} record comes from a newer version of fairpremium.")
            return cls.model_validate(document["body"], context=tensors)
        except (SafetensorError, ValueError, LookupError, TypeError, RecursionError):
            # The cause may quote data, so it is dropped.
            raise InputError(f"The {cls.__name__} record is malformed.") from None
