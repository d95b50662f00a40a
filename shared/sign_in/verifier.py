"""Verifies a provider's access tokens, and remembers each until it expires or the keys change."""

import asyncio
import time
from typing import NamedTuple

import jwt

from shared.errors import UnauthorizedError, UnavailableError, quoted
from shared.serving.party import Party
from shared.sign_in.keys import Jwk, ProviderKeys
from shared.sign_in.roles import Claims, callers_in
from shared.storage.tokens import Caller

# Each with the type of key that it needs. Neither "none" nor a shared secret is among them.
_ALGORITHMS = {
    **dict.fromkeys(["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"], "RSA"),
    **dict.fromkeys(["ES256", "ES384", "ES512"], "EC"),
    "EdDSA": "OKP",
}
# A provider's clock may be this far ahead of ours. An expiry gets no such allowance.
_CLOCK_SKEW_SECONDS = 60
_MOST_REMEMBERED = 10_000
_EXPIRED = "The token has expired. Sign in again."
_REASONS: dict[type[jwt.PyJWTError], str] = {
    jwt.ExpiredSignatureError: _EXPIRED,
    jwt.ImmatureSignatureError: "The token is not valid yet.",
    jwt.InvalidAudienceError: "The token is meant for another audience.",
    jwt.InvalidIssuerError: "The token comes from another issuer.",
}


class _Verified(NamedTuple):
    callers: list[Caller]
    expires_at: float
    # The provider's keys when it was verified.
    keys: list[Jwk]


def _header_of(token: str) -> dict[str, object]:
    try:
        header = jwt.get_unverified_header(token)
    except (jwt.PyJWTError, RecursionError):
        raise UnauthorizedError("The token is malformed.") from None
    if not (isinstance(header.get("alg"), str) and header["alg"] in _ALGORITHMS):
        raise UnauthorizedError(
            f"The token must be signed with a public key, but its algorithm is {quoted(header.get('alg'))}."
        )
    return header


def _fits(key: Jwk, header: dict[str, object]) -> bool:
    algorithm = str(header["alg"])
    is_named = header.get("kid") in (None, key.get("kid"))
    return is_named and key["kty"] == _ALGORITHMS[algorithm] and key.get("alg", algorithm) == algorithm


class Verifier:
    def __init__(self, party: Party, issuer: str) -> None:
        self._settings, self._issuer = party.settings, issuer
        self._provider = ProviderKeys(party, issuer)
        self._verified: dict[bytes, _Verified] = {}

    def remembered(self, authorization: bytes) -> list[Caller] | None:
        """Return the callers of a token that is verified already, and still good."""
        found = self._verified.get(authorization)
        if found is None:
            return None
        now = time.time()
        if now >= self._provider.refresh_at:
            self._provider.start_refresh()
        return found.callers if now < found.expires_at and found.keys is self._provider.keys else None

    def _decode(self, token: str, header: dict[str, object]) -> Claims | None:
        """Return None if none of the known keys made the signature."""
        algorithm = str(header["alg"])
        for key in self._provider.keys:
            if not _fits(key, header):
                continue
            try:
                return jwt.decode(
                    token,
                    jwt.PyJWK(key, algorithm),
                    algorithms=[algorithm],
                    audience=self._settings.oidc_audience,
                    issuer=self._issuer,
                    leeway=_CLOCK_SKEW_SECONDS,
                    options={"require": ["exp", "iss", "aud", "sub"]},
                )
            except (jwt.InvalidSignatureError, jwt.InvalidKeyError):
                continue
            except jwt.MissingRequiredClaimError as error:
                raise UnauthorizedError(f"The token lacks the claim {quoted(error.claim)}.") from None
            except jwt.PyJWTError as error:
                raise UnauthorizedError(_REASONS.get(type(error), "The token is malformed.")) from None
        return None

    async def _claims(self, token: str) -> Claims:
        header = _header_of(token)
        if time.time() >= self._provider.refresh_at:
            self._provider.start_refresh()
        claims = self._decode(token, header)
        if claims is None and (fetch := self._provider.start_refresh()):
            await asyncio.shield(fetch)
            claims = self._decode(token, header)
        if claims is not None:
            return claims
        if not self._provider.keys:
            raise UnavailableError("The sign-in provider's keys could not be fetched. The service's log says why.")
        raise UnauthorizedError("The token is not signed by any of the provider's keys.")

    async def verify(self, authorization: bytes, token: str) -> list[Caller]:
        self._verified.pop(authorization, None)
        claims = await self._claims(token)
        if (expires_at := float(claims["exp"])) <= time.time():
            raise UnauthorizedError(_EXPIRED)
        callers = callers_in(claims, self._settings)
        if len(self._verified) >= _MOST_REMEMBERED:
            del self._verified[next(iter(self._verified))]
        self._verified[authorization] = _Verified(callers, expires_at, self._provider.keys)
        return callers
