"""What both clients share: the connection file, and calls that wait out a busy service."""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import quote

import httpx

from shared.errors import InputError
from shared.security.certificates import client_context

FilePath = str | os.PathLike[str]
Json = Mapping[str, Any]
# A token, or a function that returns a current one before each call.
Token = str | Callable[[], str]
_RETRY_SECONDS = 15


class ServiceError(Exception):
    """A service said no, or a model failed. `status` is the HTTP status, or None if nothing answered."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail


def _pause(response: httpx.Response) -> float | None:
    """Retry-After, which is a number of seconds or a date."""
    asked = response.headers.get("retry-after", "")
    try:
        return max(int(asked) if asked.isdigit() else parsedate_to_datetime(asked).timestamp() - time.time(), 0.05)
    except ValueError:
        return None


def _detail(response: httpx.Response) -> str:
    if response.headers.get("content-type") == "application/problem+json":
        return str(response.json()["detail"])
    if response.status_code == 413:
        return "A proxy refuses a body of this size. Raise its limit (client_max_body_size in nginx), or send Parquet."
    return response.reason_phrase


def _path(*parts: str) -> str:
    return "/v1/" + "/".join(quote(part, safe="") for part in parts)


@contextmanager
def _opened(file: FilePath | bytes) -> Iterator[bytes | IO[bytes]]:
    if isinstance(file, bytes):
        yield file
    else:
        with Path(file).open("rb") as stream:
            yield stream


class ConnectionFile:
    def __init__(self, file: FilePath) -> None:
        self._file = Path(file)
        try:
            self._values = dict(json.loads(self._file.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{file} is not a connection file.") from None

    def get(self, key: str) -> Any:
        return self._values.get(key)

    def text(self, *keys: str) -> str:
        """The first of these that the file has."""
        for key in keys:
            if key in self._values:
                return str(self._values[key])
        raise InputError(f"The connection file {self._file} has no {' or '.join(keys)}.")

    def path(self, key: str) -> Path:
        return self._file.parent / self.text(key)


class Client:
    def __init__(self, url: str, token: Token, *tls_files: FilePath) -> None:
        self._token = token
        self._http = httpx.Client(
            base_url=url,
            verify=client_context(*map(Path, tls_files)),
            timeout=httpx.Timeout(1800, connect=30),
            trust_env=False,
        )

    def close(self) -> None:
        """Close the connection. A `with` block does this by itself."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: str, *path: str, key: str | None = None, **request: Any) -> httpx.Response:
        """Follows Retry-After. A 429 has changed nothing; after a 503, only a repeatable call is repeated."""
        is_repeatable, deadline = method == "GET" or key or path[-1] == "quotes", time.monotonic() + _RETRY_SECONDS
        while True:
            headers = {"Authorization": f"Bearer {self._token() if callable(self._token) else self._token}"}
            headers |= {"Idempotency-Key": key} if key else {}
            try:
                response = self._http.request(method, _path(*path), headers=headers, **request)
            except httpx.TransportError as error:
                raise ServiceError(None, f"{self._http.base_url} does not answer: {error}") from error
            if response.is_success:
                return response
            may_retry, pause = (
                response.status_code == 429 or (response.status_code == 503 and is_repeatable),
                _pause(response),
            )
            if not may_retry or pause is None or time.monotonic() + pause > deadline:
                raise ServiceError(response.status_code, _detail(response))
            time.sleep(pause)

    def _upload(
        self, method: str, *path: str, file: FilePath | bytes, key: str | None = None, **documents: Json
    ) -> httpx.Response:
        with _opened(file) as content:
            data = {name: json.dumps(dict(document)) for name, document in documents.items()}
            return self._call(method, *path, key=key, files={"file": ("table", content)}, data=data)
