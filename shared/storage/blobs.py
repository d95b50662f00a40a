"""Bulk data at rest: AES-256-GCM in bounded parts, inside the database so that one backup holds all."""

import io
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import sqlalchemy as sa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from shared import limits
from shared.errors import NotFoundError
from shared.security.keyring import KeyFile
from shared.storage.database import Database
from shared.storage.schema import blobs

# A nonce and a tag.
_OVERHEAD = 12 + 16


def _place(name: str, part: int, parts: int) -> bytes:
    """Authenticated with each part, so that parts cannot be swapped, reordered or cut off."""
    return f"{name}\0{part}\0{parts}".encode()


def _encrypt(keys: list[bytes], content: bytes | memoryview, place: bytes) -> dict[str, object]:
    nonce = os.urandom(12)
    return {"key": len(keys) - 1, "ciphertext": nonce + AESGCM(keys[-1]).encrypt(nonce, content, place)}


def _decrypt(keys: list[bytes], row: sa.RowMapping) -> bytes:
    sealed = memoryview(row["ciphertext"])
    return AESGCM(keys[row["key"]]).decrypt(sealed[:12], sealed[12:], _place(row["name"], row["part"], row["parts"]))


def under(name: str) -> sa.ColumnElement[bool]:
    return sa.func.substr(blobs.c.name, 1, len(name) + 1) == name + "/"


class Ranges:
    """Reads any range of some blobs, put end to end. It holds one part at a time."""

    def __init__(self, keys: list[bytes], connection: sa.Connection, names: Sequence[str]) -> None:
        self._keys, self._connection = keys, connection
        self._parts: list[tuple[str, int]] = []
        self._starts = [0]
        for name in names:
            sizes = sa.select(blobs.c.part, blobs.c.parts, sa.func.length(blobs.c.ciphertext))
            found = connection.execute(sizes.where(blobs.c.name == name).order_by(blobs.c.part)).all()
            if not found:
                raise NotFoundError("The data is no longer stored.")
            for part, parts, size in found:
                if parts != len(found):
                    raise RuntimeError("a stored blob has lost parts")
                self._parts.append((name, part))
                self._starts.append(self._starts[-1] + size - _OVERHEAD)
        self._held = -1, b""

    def __len__(self) -> int:
        return self._starts[-1]

    def _part(self, index: int) -> bytes:
        if self._held[0] != index:
            name, part = self._parts[index]
            row = self._connection.execute(blobs.select().where(blobs.c.name == name, blobs.c.part == part))
            self._held = index, _decrypt(self._keys, row.mappings().one())
        return self._held[1]

    def __iter__(self) -> Iterator[bytes]:
        return map(self._part, range(len(self._parts)))

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(len(self))
        content = io.BytesIO()
        for index in range(bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop)):
            offset = self._starts[index]
            content.write(memoryview(self._part(index))[max(start - offset, 0) : stop - offset])
        return content.getvalue()


class Blobs:
    def __init__(self, keys: KeyFile) -> None:
        self._keys = keys

    def put(self, connection: sa.Connection, name: str, content: bytes | memoryview) -> None:
        keys = self._keys.load().storage
        connection.execute(blobs.delete().where(blobs.c.name == name))
        starts = range(0, max(len(content), 1), limits.PART_BYTES)
        for part, start in enumerate(starts):
            piece = memoryview(content)[start : start + limits.PART_BYTES]
            sealed = _encrypt(keys, piece, _place(name, part, len(starts)))
            connection.execute(blobs.insert(), {"name": name, "part": part, "parts": len(starts), **sealed})

    def find(self, connection: sa.Connection, name: str) -> bytes | None:
        query = blobs.select().where(blobs.c.name == name).order_by(blobs.c.part)
        keys, content, found, parts = self._keys.load().storage, io.BytesIO(), 0, 0
        for row in connection.execute(query).mappings():
            content.write(_decrypt(keys, row))
            found, parts = found + 1, row["parts"]
        if found != parts:
            raise RuntimeError("a stored blob has lost parts")
        return content.getvalue() if found else None

    def get(self, connection: sa.Connection, name: str) -> bytes:
        if (content := self.find(connection, name)) is None:
            raise NotFoundError("The data is no longer stored.")
        return content

    def ranges(self, connection: sa.Connection, names: Sequence[str]) -> Ranges:
        return Ranges(self._keys.load().storage, connection, names)

    def delete(self, connection: sa.Connection, name: str) -> None:
        """Deletes `name` and every blob under `name/`."""
        connection.execute(blobs.delete().where((blobs.c.name == name) | under(name)))

    def each_under(self, connection: sa.Connection, name: str) -> Iterator[bytes]:
        """Yield every blob under `name/`, in no fixed order. Each must be small enough to have one part."""
        keys = self._keys.load().storage
        for row in connection.execute(blobs.select().where(under(name))).mappings():
            yield _decrypt(keys, row)

    def delete_each(self, connection: sa.Connection, names: Sequence[str]) -> None:
        """Delete just these blobs. Unlike `delete`, it does not look through all the others."""
        connection.execute(blobs.delete().where(blobs.c.name.in_(names)))

    def reencrypt(self, database: Database) -> int:
        """Moves every part to the newest key, one at a time, while the service runs."""
        keys = self._keys.load().storage
        stale = blobs.select().where(blobs.c.key < len(keys) - 1).limit(1).with_for_update()
        moved = 0
        while True:
            with database.write() as connection:
                if (row := connection.execute(stale).mappings().first()) is None:
                    return moved
                sealed = _encrypt(keys, _decrypt(keys, row), _place(row["name"], row["part"], row["parts"]))
                same = (blobs.c.name == row["name"]) & (blobs.c.part == row["part"])
                connection.execute(blobs.update().where(same).values(sealed))
            moved += 1
