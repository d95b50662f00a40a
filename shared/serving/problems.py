"""RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus

import orjson
from pydantic import BaseModel
from starlette.responses import Response

MEDIA_TYPE = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    printable = detail.encode(errors="backslashreplace").decode()
    document = Problem(title=HTTPStatus(status).phrase, status=status, detail=printable)
    return Response(
        orjson.dumps(document.model_dump()), status, {**_HEADERS.get(status, {}), **(headers or {})}, MEDIA_TYPE
    )
