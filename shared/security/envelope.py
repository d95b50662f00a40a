"""Sealed bodies: HPKE for secrecy, and an Ed25519 signature because HPKE does not name the sender.

    signature (64) | header length (2) | header (JSON) | HPKE ciphertext

The signature covers all that follows it. The header is also HPKE's `info`, so a ciphertext cannot be
signed again under another sender, job or direction.
"""

import secrets
import time
from collections.abc import Sequence
from typing import Literal

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from pydantic import BaseModel, Field, ValidationError

from shared.errors import UnauthorizedError
from shared.security.keyring import Keyring, PublicKeys

Direction = Literal["to-ttp", "to-insurer"]
MEDIA_TYPE = "application/octet-stream"
FRESH_SECONDS = 300
_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_CONTEXT = b"fairpremium envelope 1\0"


class EnvelopeError(UnauthorizedError):
    pass


class Header(BaseModel):
    direction: Direction
    # The method and path, which include the job id.
    subject: str
    sender_key: str
    recipient_key: str
    # An answer repeats its request's nonce.
    nonce: str = Field(pattern=r"^[0-9a-f]{32}$")
    issued_at: int = Field(ge=0, lt=1 << 40)


def new_nonce() -> str:
    return secrets.token_hex(16)


def seal(
    content: bytes, own: Keyring, peer: Sequence[PublicKeys], direction: Direction, subject: str, nonce: str
) -> bytes:
    header = Header(
        direction=direction,
        subject=subject,
        sender_key=own.active.public.id,
        recipient_key=peer[-1].id,
        nonce=nonce,
        issued_at=int(time.time()),
    ).model_dump_json()
    framed = len(header.encode()).to_bytes(2) + header.encode()
    ciphertext = _SUITE.encrypt(content, X25519PublicKey.from_public_bytes(peer[-1].sealing), info=_CONTEXT + framed)
    signed = framed + ciphertext
    return Ed25519PrivateKey.from_private_bytes(own.active.signing).sign(_CONTEXT + signed) + signed


def unseal(
    envelope: bytes, own: Keyring, peer: Sequence[PublicKeys], direction: Direction, subject: str
) -> tuple[Header, bytes]:
    """The caller still has to check the nonce: unseen for a request, its own for an answer."""
    signature, signed = envelope[:64], envelope[64:]
    framed = signed[: 2 + int.from_bytes(signed[:2])]
    try:
        header = Header.model_validate_json(framed[2:])
    except ValidationError:
        raise EnvelopeError("The body is not a sealed envelope.") from None
    sender = next((keys for keys in peer if keys.id == header.sender_key), None)
    if sender is None:
        raise EnvelopeError("The envelope is signed with an unknown key. Exchange cards again.")
    try:
        Ed25519PublicKey.from_public_bytes(sender.signing).verify(signature, _CONTEXT + signed)
    except InvalidSignature:
        raise EnvelopeError("The envelope's signature does not match.") from None
    if (header.direction, header.subject) != (direction, subject):
        raise EnvelopeError("The envelope was sealed for another request.")
    if abs(time.time() - header.issued_at) > FRESH_SECONDS:
        raise EnvelopeError("The envelope is stale. Check both parties' clocks.")
    pair = next((pair for pair in own.pairs if pair.public.id == header.recipient_key), None)
    if pair is None:
        raise EnvelopeError("The envelope is sealed to an unknown or expired key. Exchange cards again.")
    try:
        key = X25519PrivateKey.from_private_bytes(pair.sealing)
        return header, _SUITE.decrypt(signed[len(framed) :], key, info=_CONTEXT + framed)
    except (InvalidTag, ValueError):
        raise EnvelopeError("The envelope does not open.") from None
