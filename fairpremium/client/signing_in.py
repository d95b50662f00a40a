"""Signs a person in at the company's provider, by the device flow of RFC 8628, and keeps their token fresh."""

import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import typer
from pydantic import BaseModel, ValidationError

from fairpremium.client.connection import ConnectionFile, FilePath, ServiceError, Token
from shared.errors import InputError, UnavailableError
from shared.security.files import write_document
from shared.sign_in.provider import discover, is_protected, provider_client

_DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_USUAL_POLL_SECONDS = 5
# A token is renewed this long before it expires, or halfway if it is short-lived.
_RENEWAL_SECONDS = 60
_ASSUMED_LIFETIME = 300
_SIGN_IN = "Sign in with `fairpremium login`, or with fairpremium.sign_in in Python."


class _Session(BaseModel):
    access_token: str
    refresh_token: str | None
    renew_at: float
    expires_at: float


def _in_words(answer: dict[str, Any]) -> str:
    return str(answer.get("error_description") or answer.get("error") or "it gave no reason")[:300].rstrip(".")


class _SignIn:
    """One person's sign-in for the service that a connection file names."""

    def __init__(self, connection: ConnectionFile) -> None:
        if not connection.get("oidc_issuer"):
            raise InputError("This connection file names no sign-in provider. Ask the operator for one that does.")
        self._connection, self._issuer = connection, connection.text("oidc_issuer")
        self._client_id = connection.text("oidc_client_id")
        # The service's address is part of the name, so that another file cannot send this token elsewhere.
        names = [self._issuer, self._client_id, connection.text("insurer_url", "ttp_url")]
        folder = Path(os.environ.get("FAIRPREMIUM_SIGN_IN_DIR") or typer.get_app_dir("fairpremium"))
        self._file = folder / f"sign-in-{hashlib.sha256(' '.join(names).encode()).hexdigest()[:16]}.json"
        self._endpoints: dict[str, Any] = {}
        self._lock = threading.Lock()

    def _post(self, endpoint: str, **fields: str) -> dict[str, Any]:
        ca_file = self._connection.path("oidc_ca_file") if self._connection.get("oidc_ca_file") else None
        form = {**(self._connection.get("oidc_parameters") or {}), "client_id": self._client_id, **fields}
        try:
            with provider_client(self._issuer, ca_file) as http:
                self._endpoints = self._endpoints or discover(http, self._issuer)
                if not is_protected(url := str(self._endpoints.get(endpoint))):
                    raise ServiceError(None, f"The sign-in provider offers no {endpoint} over HTTPS.")
                response = http.post(url, data=form)
            return dict(response.json()) if response.content else {}
        except UnavailableError as error:
            raise ServiceError(None, str(error)) from None
        except (httpx.HTTPError, ValueError, TypeError) as error:
            raise ServiceError(None, f"The sign-in provider does not answer ({type(error).__name__}).") from None

    def _keep(self, answer: dict[str, Any], earlier_refresh_token: str | None = None) -> _Session:
        now, lifetime = time.time(), float(answer.get("expires_in") or _ASSUMED_LIFETIME)
        session = _Session(
            access_token=answer["access_token"],
            refresh_token=answer.get("refresh_token") or earlier_refresh_token,
            renew_at=now + max(lifetime - _RENEWAL_SECONDS, lifetime / 2),
            expires_at=now + lifetime,
        )
        write_document(self._file, session)
        return session

    def _stored(self) -> _Session | None:
        with suppress(FileNotFoundError, ValidationError):
            return _Session.model_validate_json(self._file.read_bytes())
        return None

    def begin(self, show: Callable[[str], None]) -> None:
        offer = self._post("device_authorization_endpoint", scope=self._connection.text("oidc_scope"))
        if "device_code" not in offer:
            raise ServiceError(401, f"The provider refuses to start a sign-in: {_in_words(offer)}.")
        address = offer.get("verification_uri_complete") or offer.get("verification_uri")
        show(f"To sign in, open {address} and confirm the code {offer.get('user_code')}")
        pause = float(offer.get("interval", _USUAL_POLL_SECONDS))
        deadline = time.monotonic() + float(offer.get("expires_in", _ASSUMED_LIFETIME))
        while time.monotonic() < deadline:
            time.sleep(pause)
            answer = self._post("token_endpoint", grant_type=_DEVICE_GRANT, device_code=offer["device_code"])
            if "access_token" in answer:
                self._keep(answer)
                return
            if answer.get("error") == "slow_down":
                pause += _USUAL_POLL_SECONDS
            elif answer.get("error") != "authorization_pending":
                raise ServiceError(401, f"The sign-in failed: {_in_words(answer)}.")
        raise ServiceError(401, "The sign-in failed: nobody confirmed the code in time.")

    def end(self) -> None:
        session = self._stored()
        self._file.unlink(missing_ok=True)
        if session and session.refresh_token:
            # Not every provider can revoke, and it may be away.
            with suppress(ServiceError):
                self._post("revocation_endpoint", token=session.refresh_token)

    def _renewed(self, session: _Session) -> _Session:
        if session.refresh_token:
            answer = self._post("token_endpoint", grant_type="refresh_token", refresh_token=session.refresh_token)
            if "access_token" in answer:
                return self._keep(answer, session.refresh_token)
        raise ServiceError(401, f"Your sign-in has expired. {_SIGN_IN}")

    def access_token(self) -> str:
        # A refresh token may be good for one use, so threads take turns, and each reads what the last one stored.
        with self._lock:
            if (session := self._stored()) is None:
                raise ServiceError(401, f"You are not signed in. {_SIGN_IN}")
            if time.time() >= session.renew_at:
                try:
                    session = self._renewed(session)
                except ServiceError:
                    if time.time() >= session.expires_at:
                        raise
            return session.access_token


def token_for(connection: ConnectionFile, *keys: str) -> Token:
    """Return the file's own token under one of these keys, or else that of whoever has signed in."""
    if connection.get("oidc_issuer") and not any(map(connection.get, keys)):
        return _SignIn(connection).access_token
    return connection.text(*keys)


def _to_stderr(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def sign_in(connection: FilePath, *, show: Callable[[str], None] | None = None) -> None:
    """Sign in at the provider that a connection file names. Clients made from that file then act as you.

    This prints an address to open in any browser, or passes it to `show`, and returns once you have confirmed there.
    """
    _SignIn(ConnectionFile(connection)).begin(show or _to_stderr)


def sign_out(connection: FilePath) -> None:
    """Forget your sign-in for this connection file, and ask the provider to revoke it."""
    _SignIn(ConnectionFile(connection)).end()
