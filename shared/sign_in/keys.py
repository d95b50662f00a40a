"""The provider's public keys. They follow its rotation, outlast its outages, and are fetched at a bounded rate."""

import asyncio
import time
from contextlib import suppress
from typing import Any

import jwt
import orjson
import sqlalchemy as sa
from starlette.concurrency import run_in_threadpool

from shared.errors import UnavailableError
from shared.serving.logs import log
from shared.serving.party import Party
from shared.sign_in.provider import discover, fetch_document, provider_client

# Keys older than this are fetched again in the background, which drops any that the provider has withdrawn.
REFRESH_SECONDS = 300
# Tokens with unknown keys can cause this many fetches at once, and after that one in each pause.
FETCH_BURST, FETCH_PAUSE_SECONDS = 3, 10
_BLOB = "sign-in/keys"
_ASYMMETRIC_TYPES = ("RSA", "EC", "OKP")

Jwk = dict[str, Any]


def _is_for_signatures(key: object) -> bool:
    """A shared secret in a public list would let anyone sign."""
    if not isinstance(key, dict) or key.get("kty") not in _ASYMMETRIC_TYPES or key.get("use", "sig") != "sig":
        return False
    try:
        jwt.PyJWK(key)
    except (jwt.PyJWTError, ValueError, TypeError):
        return False
    return True


class ProviderKeys:
    def __init__(self, party: Party, issuer: str) -> None:
        self._party, self._issuer = party, issuer
        # Replaced by a new list whenever the keys change, and only then.
        self.keys: list[Jwk] = []
        self.refresh_at = 0.0
        self._keys_url: object = None
        self._fetching: asyncio.Task[None] | None = None
        self._allowance, self._allowance_at = float(FETCH_BURST), time.monotonic()

    def _download(self) -> list[Jwk]:
        with provider_client(self._issuer, self._party.settings.oidc_ca_file) as http:
            # Forgotten on a failure, in case the provider has moved its keys.
            url, self._keys_url = self._keys_url or discover(http, self._issuer).get("jwks_uri"), None
            listed = fetch_document(http, url).get("keys")
        if not isinstance(listed, list):
            raise UnavailableError("The sign-in provider's answer has no list of keys.")
        self._keys_url = url
        return list(filter(_is_for_signatures, listed))

    def _store(self, keys: list[Jwk]) -> None:
        with suppress(sa.exc.SQLAlchemyError), self._party.database.write(_BLOB) as connection:
            self._party.blobs.put(connection, _BLOB, orjson.dumps({"issuer": self._issuer, "keys": keys}))

    def _stored(self) -> list[Jwk]:
        """The keys last fetched by any replica, for a service that starts while the provider is away."""
        with suppress(sa.exc.SQLAlchemyError), self._party.database.read() as connection:
            stored = orjson.loads(self._party.blobs.find(connection, _BLOB) or b"{}")
            if stored.get("issuer") == self._issuer:
                return list(stored["keys"])
        return []

    async def _fetch(self) -> None:
        try:
            keys = await run_in_threadpool(self._download)
        except (UnavailableError, OSError) as error:
            log("sign-in keys not fetched", "warning", reason=str(error))
            self.refresh_at = time.time() + FETCH_PAUSE_SECONDS
            self.keys = self.keys or await run_in_threadpool(self._stored)
            return
        self.refresh_at = time.time() + REFRESH_SECONDS
        if keys != self.keys:
            self.keys = keys
            log("sign-in keys changed", keys=len(keys))
            # Nobody waits for this, since the database may be away.
            asyncio.get_running_loop().run_in_executor(None, self._store, keys)

    def _may_fetch(self) -> bool:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._allowance_at) / FETCH_PAUSE_SECONDS, FETCH_BURST)
        self._allowance_at = now
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True

    def start_refresh(self) -> asyncio.Task[None] | None:
        """Return the fetch that is under way, starting one if the rate allows. All who need new keys share it."""
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch()) if self._may_fetch() else None
        return self._fetching
