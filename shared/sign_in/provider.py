"""Talking to an OpenID Connect provider, as both the services and the command line do."""

import ipaddress
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx

from shared.errors import UnavailableError, quoted

_TIMEOUT_SECONDS = 5
_LARGEST_DOCUMENT = 1 << 20


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_protected(url: str) -> bool:
    """Whoever can alter the provider's answers can sign in as anyone, so plain HTTP is for this machine alone."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    return bool(parts.hostname) and (
        parts.scheme == "https" or (parts.scheme == "http" and _is_loopback(parts.hostname or ""))
    )


def provider_client(issuer: str, ca_file: Path | None) -> httpx.Client:
    """Without `ca_file`, the system's authorities are trusted. HTTPS_PROXY and NO_PROXY are followed."""
    is_local = _is_loopback(urlsplit(issuer).hostname or "")
    context = ssl.create_default_context(cafile=ca_file)
    return httpx.Client(verify=context, timeout=_TIMEOUT_SECONDS, trust_env=not is_local)


def fetch_document(http: httpx.Client, url: object) -> dict[str, Any]:
    if not (isinstance(url, str) and is_protected(url)):
        raise UnavailableError(f"The sign-in provider names {quoted(url)}, which is no HTTPS address.")
    try:
        response = http.get(url).raise_for_status()
        document = response.json() if len(response.content) <= _LARGEST_DOCUMENT else None
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise UnavailableError(f"The sign-in provider does not answer at {url} ({type(error).__name__}).") from None
    if not isinstance(document, dict):
        raise UnavailableError(f"The sign-in provider's answer at {url} is not a JSON object.")
    return document


def discover(http: httpx.Client, issuer: str) -> dict[str, Any]:
    """Return the provider's description of itself, which has its endpoints."""
    document = fetch_document(http, f"{issuer.rstrip('/')}/.well-known/openid-configuration")
    if document.get("issuer") != issuer:
        raise UnavailableError(
            f"The sign-in provider calls itself {str(document.get('issuer'))[:200]!r}, and the issuer must be set to "
            "exactly that."
        )
    return document
