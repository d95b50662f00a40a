"""Typed records that hold arrays, and their one binary form: JSON and tensors in a safetensors file."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo
from safetensors import SafetensorError

from shared.errors import InputError
from shared.tensors import as_safetensors, compacted, expanded

_FORMAT, _COMPACT_FORMAT = 1, 2
DOCUMENT = "document"


def _detach(array: NDArray[Any], info: SerializationInfo) -> str:
    tensors = info.context
    assert tensors is not None, "records with arrays are written by Record.pack"
    name = str(len(tensors))
    tensors[name] = np.ascontiguousarray(array)
    return name


def _attached(name: object, tensors: dict[str, object], kinds: tuple[type[np.generic], ...]) -> NDArray[Any]:
    array = tensors.get(name) if isinstance(name, str) else None
    if not isinstance(array, np.ndarray) or array.dtype not in kinds:
        raise ValueError(f"expected an array of {np.dtype(kinds[0]).name}")
    return array


def _attach(dtype: type[np.generic]) -> PlainValidator:
    def validate(value: object, info: ValidationInfo) -> NDArray[Any]:
        if info.context is None:
            return np.asarray(value, dtype=dtype)
        return _attached(value, info.context, (dtype,))

    return PlainValidator(validate)


def code_type(sizes: Iterable[int]) -> type[np.signedinteger[Any]]:
    """Codes have 16 bits, as every release reads them, unless some factor has too many levels for that."""
    return np.int16 if max(sizes, default=0) <= np.iinfo(np.int16).max else np.int32


def _attach_codes(value: object, info: ValidationInfo) -> NDArray[Any]:
    if info.context is not None:
        return _attached(value, info.context, (np.int16, np.int32))
    codes = np.asarray(value)
    if codes.dtype in (np.int16, np.int32):
        return codes
    return codes.astype(code_type([int(codes.max(initial=0)) + 1]))


Floats = Annotated[NDArray[np.floating[Any]], _attach(np.float64), PlainSerializer(_detach)]
Codes = Annotated[NDArray[np.integer[Any]], _attach(np.int16), PlainSerializer(_detach)]
FactorCodes = Annotated[NDArray[np.integer[Any]], PlainValidator(_attach_codes), PlainSerializer(_detach)]
Counts = Annotated[NDArray[np.int64], _attach(np.int64), PlainSerializer(_detach)]
Masks = Annotated[NDArray[np.uint32], _attach(np.uint32), PlainSerializer(_detach)]
Octets = Annotated[NDArray[np.uint8], _attach(np.uint8), PlainSerializer(_detach)]
Flags = Annotated[NDArray[np.bool_], _attach(np.bool_), PlainSerializer(_detach)]
Indices = NDArray[np.integer[Any]]


@contextmanager
def reading(kind: type) -> Iterator[None]:
    try:
        yield
    except (SafetensorError, ValueError, LookupError, TypeError, RecursionError):
        # The cause may quote data, so it is dropped.
        raise InputError(f"The {kind.__name__} record is malformed.") from None


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def pack(self, *, compact: bool = False) -> bytes:
        """The first release cannot read a compact record."""
        tensors: dict[str, NDArray[Any]] = {}
        body = self.model_dump(mode="json", context=tensors)
        layout: dict[str, object] = {"format": _FORMAT}
        if compact:
            tensors, shapes = compacted(tensors)
            layout = {"format": _COMPACT_FORMAT, "shapes": shapes}
        document = json.dumps({**layout, "body": body}).encode()
        return as_safetensors({**tensors, DOCUMENT: np.frombuffer(document, np.uint8)})

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        with reading(cls):
            tensors = safetensors.numpy.load(data)
            return cls.assembled(json.loads(tensors[DOCUMENT].tobytes()), tensors)

    @classmethod
    def assembled(cls, document: dict[str, Any], tensors: dict[str, NDArray[Any]]) -> Self:
        with reading(cls):
            if document["format"] == _COMPACT_FORMAT:
                tensors = expanded(tensors, dict(document["shapes"]))
            elif document["format"] != _FORMAT:
                raise InputError(f"The {cls.__name__} record comes from a newer version of fairpremium.")
            return cls.model_validate(document["body"], context=tensors)
