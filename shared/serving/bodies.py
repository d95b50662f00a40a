"""Reading request bodies. The gate has already checked the caller, and bounds the size."""

import re
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from shared import limits
from shared.errors import InputError
from shared.options import describe

Document = TypeVar("Document", bound=BaseModel)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def check_json_depth(body: bytes) -> None:
    if body.count(b"[") + body.count(b"{") <= limits.JSON_DEPTH:
        return
    marks = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    brackets = np.frombuffer(re.sub(rb'"[^"]*"?', b"", marks.replace(b'""', b"")), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > limits.JSON_DEPTH:
        raise InputError(f"The JSON is nested more than {limits.JSON_DEPTH} levels deep.")


class _MemoryParser(MultiPartParser):
    # Never spill to disk: an upload may hold true attributes.
    spool_max_size = 1 << 62

    def on_headers_finished(self) -> None:
        """A part with no file name would be decoded as text and held to 1 MiB, so each is given one."""
        if disposition := self._current_part.content_disposition:
            self._current_part.content_disposition = disposition + b'; filename="part"'
        super().on_headers_finished()


async def _part(form: FormData, name: str) -> bytes | None:
    part = form.get(name)
    if isinstance(part, UploadFile):
        return await part.read()
    return None if part is None else part.encode()


async def read_upload(request: Request, field: str, kind: type[Document]) -> tuple[bytes, Document]:
    """The multipart `file`, and the JSON document in `field`, which is empty if left out."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise InputError("Send multipart/form-data, with the table in a part named `file`.")
    try:
        form = await _MemoryParser(request.headers, request.stream(), max_files=8, max_fields=4).parse()
    except MultiPartException as error:
        raise InputError(f"The multipart body is malformed: {error.message}") from None
    try:
        content, document = await _part(form, "file"), await _part(form, field) or b"{}"
    finally:
        await form.close()
    if content is None:
        raise InputError("The body has no part named `file`.")
    check_json_depth(document)
    try:
        return content, kind.model_validate_json(document)
    except ValidationError as error:
        raise InputError(f"{field}: {describe(error.errors())}") from None


def body_schema(media_type: str, schema: dict[str, Any], example: object = None) -> dict[str, Any]:
    """Describes a body that a route reads for itself."""
    content = {"schema": schema} if example is None else {"schema": schema, "example": example}
    return {"requestBody": {"required": True, "content": {media_type: content}}}


def upload_schema(field: str | None = None, example: str = "", *, required: bool = False) -> dict[str, Any]:
    properties: dict[str, Any] = {"file": {"type": "string", "format": "binary"}}
    if field:
        properties[field] = {"type": "string", "contentMediaType": "application/json", "examples": [example]}
    needed = ["file", field] if required else ["file"]
    return body_schema("multipart/form-data", {"type": "object", "properties": properties, "required": needed})
