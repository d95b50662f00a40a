"""Deals the rows of a packed record out by person, a stripe at a time, without ever holding the record."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from shared import limits
from shared.records import DOCUMENT, Record, reading
from shared.security.pseudonyms import SIZE

_STRIPE_ROWS = 400_000
_KINDS = {
    "F64": "<f8",
    "I64": "<i8",
    "I32": "<i4",
    "I16": "<i2",
    "I8": "i1",
    "U32": "<u4",
    "U16": "<u2",
    "U8": "u1",
    "BOOL": "?",
}

Kind = TypeVar("Kind", bound=Record)
Array = NDArray[Any]
# A tensor's name, and a line of it: one value for each row.
Line = tuple[str, int]
POSITIONS: Line = ("", 0)


class Source(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> bytes: ...


@dataclass(frozen=True)
class _Tensor:
    kind: np.dtype[Any]
    shape: tuple[int, ...]
    start: int


@dataclass(frozen=True)
class Outline(Generic[Kind]):
    """All of a record but its rows."""

    kind: type[Kind]
    document: dict[str, Any]
    whole: dict[str, Array]
    # Tensors with the rows on their last axis, as arrays with no rows. The pseudonyms have them on their first.
    by_row: dict[str, Array]
    pseudonyms: str

    def filled(self, pieces: dict[Line, list[Array]]) -> Kind:
        """`pieces` are used up, so that the rows are not held twice."""
        tensors = {**self.whole, self.pseudonyms: np.concatenate(pieces.pop((self.pseudonyms, 0)))}
        rows = len(tensors[self.pseudonyms])
        for name, empty in self.by_row.items():
            tensors[name] = np.empty((*empty.shape[:-1], rows), empty.dtype)
            for line, target in enumerate(np.atleast_2d(tensors[name])):
                np.concatenate(pieces.pop((name, line)), out=target)
        with reading(self.kind):
            shapes = {name: [*shape[:-1], rows] for name, shape in dict(self.document.get("shapes", {})).items()}
        return self.kind.assembled({**self.document, "shapes": shapes}, tensors)


class Packed(Generic[Kind]):
    """A record that has `pseudonyms`. Its arrays all run over the rows, unless `row_fields` names those that do."""

    def __init__(self, kind: type[Kind], source: Source, row_fields: tuple[str, ...] | None = None) -> None:
        self._source = source
        with reading(kind):
            self._tensors = self._header()
            document = json.loads(self._whole(DOCUMENT).tobytes())
            body = document["body"]
            self.rows, size = self._tensors[pseudonyms := body["pseudonyms"]].shape
            others = [name for name in self._tensors if name not in (DOCUMENT, pseudonyms)]
            names = [body[field] for field in row_fields or ()] or [n for n in others if not n.endswith(".values")]
            by_row = {name: self._tensors[name] for name in names}
            shapes = [*(each.shape for each in by_row.values()), *dict(document.get("shapes", {})).values()]
            if (size, self._tensors[pseudonyms].kind) != (SIZE, np.dtype(np.uint8)) or any(
                len(shape) > 2 or shape[-1] != self.rows for shape in shapes
            ):
                raise ValueError("the arrays disagree")
            if sum(prod(each.shape[:-1]) for each in by_row.values()) > limits.COLUMNS:
                raise ValueError("there are too many arrays")
            empty = {name: np.empty((*each.shape[:-1], 0), each.kind) for name, each in by_row.items()}
            whole = {name: self._whole(name) for name in others if name not in by_row}
        self.outline = Outline(kind, document, whole, empty, pseudonyms)

    def _header(self) -> dict[str, _Tensor]:
        """Of the safetensors format, whose own reader needs the whole file."""
        size, tensors = int.from_bytes(self._source[:8], "little"), {}
        if size > limits.PART_BYTES:
            raise ValueError("the header is too large")
        end = 0
        entries = dict(json.loads(self._source[8 : 8 + size])).items()
        for name, entry in sorted(entries, key=lambda each: each[1]["data_offsets"]):
            kind, shape = np.dtype(_KINDS[entry["dtype"]]), tuple(entry["shape"])
            if not all(type(length) is int and length >= 0 for length in shape):
                raise ValueError("a shape is not one")
            tensors[name] = _Tensor(kind, shape, 8 + size + end)
            if entry["data_offsets"] != [end, end := end + prod(shape) * kind.itemsize]:
                raise ValueError("the tensors do not follow each other")
        if 8 + size + end != len(self._source):
            raise ValueError("the tensors do not fill the file")
        return tensors

    def _read(self, name: str, start: int, stop: int) -> Array:
        tensor = self._tensors[name]
        first, last = (tensor.start + place * tensor.kind.itemsize for place in (start, stop))
        return np.frombuffer(self._source[first:last], tensor.kind)

    def _whole(self, name: str) -> Array:
        tensor = self._tensors[name]
        if prod(tensor.shape) * tensor.kind.itemsize > limits.PART_BYTES:
            raise ValueError("a tensor is too large")
        return self._read(name, 0, prod(tensor.shape)).reshape(tensor.shape)

    def _lines(self, start: int, stop: int) -> Iterator[tuple[Line, Array]]:
        """The pseudonyms come first."""
        name = self.outline.pseudonyms
        yield (name, 0), self._read(name, start * SIZE, stop * SIZE).reshape(-1, SIZE)
        yield POSITIONS, np.arange(start, stop)
        for name, empty in self.outline.by_row.items():
            for line in range(prod(empty.shape[:-1])):
                yield (name, line), self._read(name, line * self.rows + start, line * self.rows + stop)

    def first_row(self) -> Kind:
        """The record, cut down to at most one row."""
        return self.outline.filled({line: [values] for line, values in self._lines(0, min(self.rows, 1))})

    def dealt(self, shards: int) -> Iterator[tuple[Line, list[Array]]]:
        """A piece for each shard. The pseudonym alone decides whose a row is, so a person's rows stay together."""
        for start in range(0, max(self.rows, 1), _STRIPE_ROWS):
            rows = None
            for line, values in self._lines(start, min(start + _STRIPE_ROWS, self.rows)):
                if rows is None:
                    owner = values.view("<u8")[:, 1] % shards
                    rows = [np.flatnonzero(owner == shard) for shard in range(shards)]
                yield line, [values.take(own, axis=0) for own in rows]
