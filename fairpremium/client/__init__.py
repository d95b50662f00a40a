"""Typed clients for the two services."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from datetime import date
from decimal import Decimal
from typing import Any, Literal, Self, TypeVar

import httpx

from fairpremium.client.connection import Client, ConnectionFile, FilePath, Json
from fairpremium.client.connection import ServiceError as ServiceError

Answer = TypeVar("Answer", "AttributeSet", "Portfolio", "Model")
_OUTAGE_SECONDS = 120
_HOLD_SECONDS = 0.5
_NO_PRIVATE_SETS = "The TTP runs a release without private sets, so nothing was stored. Ask its operator to upgrade it."
_NEWER_KEYS = ("missing", "edges")
_NO_SUCH_KEY = "The TTP runs a release without the setting `{}`, so nothing was stored. Ask its operator to upgrade it."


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


def _plain(value: Any) -> Any:
    """A value from numpy or pandas as JSON has it. NaN is an empty cell; the service names an infinity as an error."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if type(value).__name__ in ("float16", "float32"):
        # Its own shortest spelling, so that 0.7 stays 0.7.
        value = float(str(value))
    value = value.item() if hasattr(value, "item") else float(value) if isinstance(value, Decimal) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _with_dates_as_text(value: Any) -> Any:
    """A spec that was read from TOML holds dates, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _with_dates_as_text(each) for key, each in value.items()}
    return value.isoformat() if isinstance(value, date) else value


class CustodianClient(Client):
    """Talks to the TTP."""

    def __init__(self, url: str, token: str, *, ca_file: FilePath, cert_file: FilePath, key_file: FilePath) -> None:
        super().__init__(url, token, ca_file, cert_file, key_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        found = ConnectionFile(file)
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
            if lacking := next((key for key in _NEWER_KEYS if f"unknown key '{key}'" in error.detail), None):
                raise ServiceError(error.status, _NO_SUCH_KEY.format(lacking)) from None
            raise

    def make_private(self, name: str, release_epsilon: float, *, levels: Sequence[str] = ()) -> AttributeSet:
        """For good; earlier fits are not covered. `levels` are rare ones whose names may be public all the same."""
        body = {"release_epsilon": release_epsilon, "levels": [levels] if isinstance(levels, str) else list(levels)}
        return _read(AttributeSet, self._call("PUT", "attribute-sets", name, "privacy", json=body))

    def attribute_sets(self) -> list[dict[str, Any]]:
        return list(self._call("GET", "attribute-sets").json())

    def erase(self, name: str, ids: str | Sequence[str]) -> int:
        """Returns how many of these people were in the set. A string is one id."""
        listed = [ids] if isinstance(ids, str | bytes | int) else ids
        named = [each.decode() if isinstance(each, bytes) else _plain(each) for each in listed]
        return int(self._call("POST", "attribute-sets", name, "erasures", json={"ids": named}).json()["erased"])

    def delete(self, name: str) -> None:
        self._call("DELETE", "attribute-sets", name)


class InsurerClient(Client):
    """Talks to the insurer service. With a quote token, only `quote` and `quote_tariff` are allowed."""

    def __init__(self, url: str, token: str, *, ca_file: FilePath) -> None:
        super().__init__(url, token, ca_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        found = ConnectionFile(file)
        return cls(found.text("insurer_url"), found.text("actuary_token", "quote_token"), ca_file=found.path("ca_file"))

    def upload(
        self, file: FilePath | bytes, *, input: Json | None = None, idempotency_key: str | None = None
    ) -> Portfolio:
        return _read(Portfolio, self._upload("POST", "portfolios", file=file, key=idempotency_key, input=input or {}))

    def fit(
        self,
        portfolio: str,
        attribute_set: str,
        spec: Json,
        *,
        claims: str | None = None,
        idempotency_key: str | None = None,
    ) -> Model:
        """`claims` is the id of an uploaded file of claims, for the spec's `claims`."""
        body = {"portfolio": portfolio, "attribute_set": attribute_set, "spec": _with_dates_as_text(dict(spec))}
        body |= {"claims": claims} if claims else {}
        return _read(Model, self._call("POST", "models", key=idempotency_key, json=body))

    def budget(self, attribute_set: str, release_epsilon: float | None = None) -> dict[str, Any]:
        """What is left of the set's budget, and what a fit at this ε would cost."""
        asked = {} if release_epsilon is None else {"release_epsilon": release_epsilon}
        return dict(self._call("GET", "attribute-sets", attribute_set, "budget", params=asked).json())

    def reprice(self, model: str, pricing: Json) -> Model:
        return _read(Model, self._call("POST", "models", model, "repricings", json=dict(pricing)))

    def adopt(self, model: str, alternative: str) -> Model:
        """Start a new model from one of the names in the summary's `audit.alternatives`. It spends no budget."""
        return _read(Model, self._call("POST", "models", model, "alternatives", json={"name": alternative}))

    def combine(self, perils: Sequence[Sequence[str]], pricing: Json | None = None) -> Model:
        """Each peril is a frequency model and a severity model, or one pure-premium model."""
        body = {
            "perils": [[peril] if isinstance(peril, str) else list(peril) for peril in perils],
            "pricing": dict(pricing or {}),
        }
        return _read(Model, self._call("POST", "premiums", json=body))

    def model(self, model: str) -> Model:
        return _read(Model, self._call("GET", "models", model))

    def _model_through_outage(self, model: str, deadline: float | None) -> Model:
        """A model's job survives a restart of the service or its database, so waiting for it should too."""
        giving_up = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                hold = _HOLD_SECONDS if deadline is None else min(max(deadline - time.monotonic(), 0), _HOLD_SECONDS)
                return _read(Model, self._call("GET", "models", model, params={"wait": round(hold, 3)}))
            except ServiceError as error:
                if error.status not in (None, 429, 502, 503, 504) or time.monotonic() > giving_up:
                    raise
                if deadline is not None and time.monotonic() > deadline:
                    raise TimeoutError(f"The model's status is unknown. {error.detail}") from error
            time.sleep(0.5)

    def wait(
        self, model: str, *, timeout: float | None = None, on_progress: Callable[[Model], None] | None = None
    ) -> Model:
        """Returns the ready model. Raises ServiceError if it fails, and TimeoutError after `timeout` seconds."""
        started = asked = time.monotonic()
        while (
            found := self._model_through_outage(model, None if timeout is None else started + timeout)
        ).status != "ready":
            if found.status == "failed":
                raise ServiceError(422 if found.refused else 500, found.error or "The model failed.")
            if on_progress:
                on_progress(found)
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                raise TimeoutError(f"The model is still {found.status}. {found.progress or ''}".strip())
            # A service that holds its answer has done the waiting already.
            time.sleep(max(asked + min(0.05 + waited / 50, 2) - time.monotonic(), 0))
            asked = time.monotonic()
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
        plain = [{key: _plain(value) for key, value in policy.items()} for policy in policies]
        body = self._call("POST", kind, name, "quotes", json={"policies": plain, "explain": explain}).json()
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
