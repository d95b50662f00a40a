"""A party's private keys, and the public keys that it shows its peer.

A key pair is first pending (published and accepted), then active (also signs), then retiring (still
accepted), then expired (destroyed). So the two parties never have to switch at the same moment.
"""

import hashlib
import os
from pathlib import Path
from typing import Annotated, Literal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import BaseModel, ConfigDict, Field

from shared.errors import InputError
from shared.security.certificates import requested_key
from shared.security.files import read_document, write_document

Key = Annotated[bytes, Field(min_length=32, max_length=32)]


class KeyDocument(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    def __repr_args__(self) -> list[tuple[str, object]]:
        return []  # A traceback must not print keys.


class PublicKeys(KeyDocument):
    signing: Key
    sealing: Key

    @property
    def id(self) -> str:
        return hashlib.sha256(self.signing + self.sealing).hexdigest()[:16]


class Card(KeyDocument):
    """All that a party publishes. Keys run from oldest to newest; senders seal to the newest."""

    party: Literal["ttp", "insurer"]
    keys: list[PublicKeys] = Field(min_length=1)
    certificate_request: str | None = None

    @property
    def id(self) -> str:
        """Of the whole card. A certificate request is signed anew each time, so its key stands for it."""
        requested = requested_key(self.certificate_request) if self.certificate_request else b""
        return fingerprint(self.party.encode(), *(key.signing + key.sealing for key in self.keys), requested)


def fingerprint(*parts: bytes) -> str:
    """128 bits, in groups that can be read out over the phone."""
    digest = hashlib.sha256(b"".join(len(part).to_bytes(4) + part for part in parts)).hexdigest()
    return "-".join(digest[start : start + 4] for start in range(0, 32, 4))


def from_key_on(keys: list[PublicKeys], signed_with: str) -> list[PublicKeys]:
    """A party never goes back to an older key, so once it signs with one, all before it are void."""
    ids = [key.id for key in keys]
    return keys[ids.index(signed_with) :] if signed_with in ids else keys


class KeyPair(KeyDocument):
    signing: Key = Field(default_factory=lambda: Ed25519PrivateKey.generate().private_bytes_raw())
    sealing: Key = Field(default_factory=lambda: X25519PrivateKey.generate().private_bytes_raw())
    state: Literal["pending", "active", "retiring"] = "pending"

    @property
    def public(self) -> PublicKeys:
        return PublicKeys(
            signing=Ed25519PrivateKey.from_private_bytes(self.signing).public_key().public_bytes_raw(),
            sealing=X25519PrivateKey.from_private_bytes(self.sealing).public_key().public_bytes_raw(),
        )


class Keyring(KeyDocument):
    format: Literal[1] = 1
    pairs: list[KeyPair]
    # Never rotated: the audit chain's key is derived from it.
    root: Key = Field(default_factory=lambda: os.urandom(32))
    # Numbered by position; the last one encrypts. Old ones stay, since backups need them.
    storage: list[Key]

    @property
    def active(self) -> KeyPair:
        return next(pair for pair in self.pairs if pair.state == "active")

    def published(self) -> list[PublicKeys]:
        return [pair.public for pair in self.pairs if pair.state != "retiring"]

    def add_pending(self) -> None:
        self.pairs.append(KeyPair())

    def activate_newest(self) -> None:
        if self.pairs[-1].state != "pending":
            raise InputError("No key is pending. Run `keys rotate` first.")
        for pair in self.pairs:
            pair.state = "retiring"
        self.pairs[-1].state = "active"

    def expire_retiring(self) -> None:
        self.pairs = [pair for pair in self.pairs if pair.state != "retiring"]

    def add_storage_key(self) -> None:
        self.storage.append(os.urandom(32))


class KeyFile:
    """Read at each use, so that a rotation reaches running processes."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / "keyring.json"

    def create(self) -> None:
        if not self.path.exists():
            self.save(Keyring(pairs=[KeyPair(state="active")], storage=[os.urandom(32)]))

    def load(self) -> Keyring:
        if not self.path.exists():
            raise InputError(f"{self.path.parent} holds no keys. Run this party's `init` command first.")
        return read_document(self.path, Keyring)

    def save(self, keyring: Keyring) -> None:
        write_document(self.path, keyring)
