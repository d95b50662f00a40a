"""A fit's request, from the parts in which it was stored."""

import hashlib
import io
from collections.abc import Iterable

import sqlalchemy as sa

from shared.errors import InputError, TooLargeError
from shared.messages import FitRequest
from shared.storage.blobs import Ranges
from ttp_service.party import Ttp
from ttp_service.shards.dealing import Packed


def _parts(ttp: Ttp, connection: sa.Connection, fit: sa.RowMapping) -> Ranges:
    return ttp.blobs.ranges(connection, [f"fits/{fit['key']}/request/{part}" for part in range(fit["parts"])])


def _check_hash(fit: sa.RowMapping, parts: Iterable[bytes]) -> None:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    if digest.hexdigest() != fit["sha256"]:
        raise InputError("The parts do not match the fit's manifest.")


def _check_rows(ttp: Ttp, rows: int) -> None:
    if rows > ttp.settings.max_rows:
        raise TooLargeError(f"The fit has more than {ttp.settings.max_rows:,} rows, the TTP's limit.")


def whole_request(ttp: Ttp, fit: sa.RowMapping) -> FitRequest:
    with ttp.database.read() as connection:
        parts = io.BytesIO()
        parts.writelines(_parts(ttp, connection, fit))
    _check_hash(fit, [content := parts.getvalue()])
    request = FitRequest.unpack(content)
    _check_rows(ttp, request.design.rows)
    return request


def request_in_stripes(ttp: Ttp, connection: sa.Connection, fit: sa.RowMapping) -> Packed[FitRequest]:
    """Valid while the connection is open."""
    _check_hash(fit, parts := _parts(ttp, connection, fit))
    packed = Packed(FitRequest, parts)
    _check_rows(ttp, packed.rows)
    return packed
