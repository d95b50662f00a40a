"""Typed clients for the two services."""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import IO, Any, Literal, Self, TypeVar
from urllib.parse import quote

import httpx

from shared.errors import InputError
from shared.security.certificates import client_context

FilePath = str | os.PathLike[str]
Json = Mapping[str, Any]
Answer = TypeVar("Answer", "AttributeSet", "Portfolio", "Model")
_NO_PRIVATE_SETS = "The TTP runs a release without private sets, so nothing was stored. Ask its operator to upgrade it."


class ServiceError(Exception):
    """A service said no, or a model failed. `status` is the HTTP status, or None if nothing answered."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail


@dataclass(frozen=True)
class AttributeSet:
    name: str
    records: int
    warnings: list[str]


@dataclass(frozen=True)
class Portfolio:
    id: str
    rows: int
    columns: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Model:
    id: str
    status: Literal["queued", "running", "ready", "failed"]
    progress: str | None
    error: str | None
    refused: bool | None
    summary: dict[str, Any] | None


@dataclass(frozen=True)
class Quotes:
    model: str
    quotes: list[dict[str, Any]]

    @property
    def fair_prices(self) -> list[float]:
        return [each["fair_price"] for each in self.quotes]


def _read(kind: type[Answer], response: httpx.Response) -> Answer:
    """Fields that a newer service adds are ignored."""
    body = response.json()
    return kind(**{field.name: body[field.name] for field in fields(kind)})


def _path(*parts: str) -> str:
    return "/v1/" + "/".join(quote(part, safe="") for part in parts)


@contextmanager
def _opened(file: FilePath | bytes) -> Iterator[bytes | IO[bytes]]:
    if isinstance(file, bytes):
        yield file
    else:
        with Path(file).open("rb") as stream:
            yield stream


class _Connection:
    def __init__(self, file: FilePath) -> None:
        self._file = Path(file)
        try:
            self._values = dict(json.loads(self._file.read_text()))
        except (ValueError, TypeError):
            raise InputError(f"{file} is not a connection file.") from None

    def text(self, *keys: str) -> str:
        """The first of these that the file has."""
        for key in keys:
            if key in self._values:
                return str(self._values[key])
        raise InputError(f"The connection file {self._file} has no {' or '.join(keys)}.")

    def path(self, key: str) -> Path:
        return self._file.parent / self.text(key)


class _Client:
    def __init__(self, url: str, token: str, *tls_files: FilePath) -> None:
        self._http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {token}"},
            verify=client_context(*map(Path, tls_files)),
            timeout=httpx.Timeout(1800, connect=30),
            trust_env=False,
        )

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: str, *path: str, key: str | None = None, **request: Any) -> httpx.Response:
        try:
            response = self._http.request(
                method, _path(*path), headers={"Idempotency-Key": key} if key else None, **request
            )
        except httpx.TransportError as error:
            raise ServiceError(None, f"{self._http.base_url} does not answer: {error}") from error
        if response.is_success:
            return response
        is_problem = response.headers.get("content-type") == "application/problem+json"
        raise ServiceError(response.status_code, response.json()["detail"] if is_problem else response.reason_phrase)

    def _upload(
        self, method: str, *path: str, file: FilePath | bytes, key: str | None = None, **documents: Json
    ) -> httpx.Response:
        with _opened(file) as content:
            data = {name: json.dumps(dict(document)) for name, document in documents.items()}
            return self._call(method, *path, key=key, files={"file": ("table", content)}, data=data)


class CustodianClient(_Client):
    """Talks to the TTP."""

    def __init__(self, url: str, token: str, *, ca_file: FilePath, cert_file: FilePath, key_file: FilePath) -> None:
        super().__init__(url, token, ca_file, cert_file, key_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        found = _Connection(file)
        return cls(
            found.text("ttp_url"),
            found.text("custodian_token"),
            ca_file=found.path("ca_file"),
            cert_file=found.path("custodian_cert_file"),
            key_file=found.path("custodian_key_file"),
        )

    def upload(self, name: str, file: FilePath | bytes, spec: Json) -> AttributeSet:
        """Creates the set or adds people to it. `spec` is `id` plus the keys of [sensitive]."""
        try:
            return _read(AttributeSet, self._upload("PUT", "attribute-sets", name, file=file, spec=spec))
        except ServiceError as error:
            # An older TTP would suggest `epsilon`, which makes no set private.
            if "unknown key 'release_epsilon'" in error.detail:
                raise ServiceError(error.status, _NO_PRIVATE_SETS) from None
            raise

    def make_private(self, name: str, release_epsilon: float, *, levels: Sequence[str] = ()) -> AttributeSet:
        """For good; earlier fits are not covered. `levels` are rare ones whose names may be public all the same."""
        body = {"release_epsilon": release_epsilon, "levels": [levels] if isinstance(levels, str) else list(levels)}
        return _read(AttributeSet, self._call("PUT", "attribute-sets", name, "privacy", json=body))

    def attribute_sets(self) -> list[dict[str, Any]]:
        return list(self._call("GET", "attribute-sets").json())

    def erase(self, name: str, ids: Sequence[str]) -> int:
        """Returns how many of these people were in the set."""
        return int(self._call("POST", "attribute-sets", name, "erasures", json={"ids": list(ids)}).json()["erased"])

    def delete(self, name: str) -> None:
        self._call("DELETE", "attribute-sets", name)


class InsurerClient(_Client):
    """Talks to the insurer service. With a quote token, only `quote` and `quote_tariff` are allowed."""

    def __init__(self, url: str, token: str, *, ca_file: FilePath) -> None:
        super().__init__(url, token, ca_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        found = _Connection(file)
        return cls(found.text("insurer_url"), found.text("actuary_token", "quote_token"), ca_file=found.path("ca_file"))

    def upload(
        self, file: FilePath | bytes, *, input: Json | None = None, idempotency_key: str | None = None
    ) -> Portfolio:
        return _read(Portfolio, self._upload("POST", "portfolios", file=file, key=idempotency_key, input=input or {}))

    def fit(self, portfolio: str, attribute_set: str, spec: Json, *, idempotency_key: str | None = None) -> Model:
        body = {"portfolio": portfolio, "attribute_set": attribute_set, "spec": dict(spec)}
        return _read(Model, self._call("POST", "models", key=idempotency_key, json=body))

    def budget(self, attribute_set: str, release_epsilon: float | None = None) -> dict[str, Any]:
        """What is left of the set's budget, and what a fit at this ε would cost."""
        asked = {} if release_epsilon is None else {"release_epsilon": release_epsilon}
        return dict(self._call("GET", "attribute-sets", attribute_set, "budget", params=asked).json())

    def reprice(self, model: str, pricing: Json) -> Model:
        return _read(Model, self._call("POST", "models", model, "repricings", json=dict(pricing)))

    def combine(self, perils: Sequence[Sequence[str]], pricing: Json | None = None) -> Model:
        """Each peril is a frequency model and a severity model, or one pure-premium model."""
        body = {"perils": [list(peril) for peril in perils], "pricing": dict(pricing or {})}
        return _read(Model, self._call("POST", "premiums", json=body))

    def model(self, model: str) -> Model:
        return _read(Model, self._call("GET", "models", model))

    def wait(
        self, model: str, *, timeout: float | None = None, on_progress: Callable[[Model], None] | None = None
    ) -> Model:
        """Returns the ready model. Raises ServiceError if it fails, and TimeoutError after `timeout` seconds."""
        started = time.monotonic()
        while (found := self.model(model)).status != "ready":
            if found.status == "failed":
                raise ServiceError(422 if found.refused else 500, found.error or "The model failed.")
            if on_progress:
                on_progress(found)
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                raise TimeoutError(f"The model is still {found.status}. {found.progress or ''}".strip())
            time.sleep(min(0.05 + waited / 50, 2))
        return found

    def prices(self, model: str, file: FilePath | bytes | None = None, *, input: Json | None = None) -> bytes:
        """prices.csv, for the model's own portfolio or for a new file."""
        if file is None:
            return self._call("GET", "models", model, "prices").content
        return self._upload("POST", "models", model, "prices", file=file, input=input or {}).content

    def intervals(self, model: str) -> bytes:
        return self._call("GET", "models", model, "intervals").content

    def coefficients(self, model: str) -> bytes:
        return self._call("GET", "models", model, "coefficients").content

    def report(self, model: str) -> bytes:
        return self._call("GET", "models", model, "report").content

    def figures(self, model: str) -> dict[str, Any]:
        return dict(self._call("GET", "models", model, "figures").json())

    def export(self, model: str, format: Literal["tables", "onnx", "pmml"]) -> bytes:
        return self._call("GET", "models", model, "export", params={"format": format}).content

    def _quote(self, kind: str, name: str, policies: Sequence[Json], explain: bool) -> Quotes:
        body = self._call("POST", kind, name, "quotes", json={"policies": list(policies), "explain": explain}).json()
        return Quotes(body["model"], body["quotes"])

    def quote(self, model: str, policies: Sequence[Json], *, explain: bool = False) -> Quotes:
        return self._quote("models", model, policies, explain)

    def quote_tariff(self, name: str, policies: Sequence[Json], *, explain: bool = False) -> Quotes:
        return self._quote("tariffs", name, policies, explain)

    def promote(self, name: str, model: str) -> dict[str, Any]:
        return dict(self._call("PUT", "tariffs", name, json={"model": model}).json())

    def roll_back(self, name: str) -> dict[str, Any]:
        return dict(self._call("POST", "tariffs", name, "rollback").json())

    def tariff(self, name: str) -> dict[str, Any]:
        return dict(self._call("GET", "tariffs", name).json())
