"""From a verified token's claims to the caller, in each of the roles that they hold."""

import hashlib
import re
from typing import Any

from shared.errors import ForbiddenError, quoted
from shared.options import NAME_PATTERN
from shared.serving.settings import ServiceSettings
from shared.storage.tokens import Caller, is_person

Claims = dict[str, Any]
# Starts the id under which a provider's token is recorded.
SIGNED_IN_PREFIX = "oidc-"
# These hold one text with spaces between its values.
_SPACED_CLAIMS = ("scope", "scp")
_ACTS_FOR_AN_INSURER = "custodian"


def _values(claims: Claims, name: str) -> list[str]:
    """`name` is a claim's own name, or a path with dots, such as realm_access.roles."""
    found: Any = claims.get(name)
    if found is None:
        found = claims
        for step in name.split("."):
            found = found.get(step) if isinstance(found, dict) else None
    if isinstance(found, str):
        return found.split() if name in _SPACED_CLAIMS else [found]
    return [each for each in found if isinstance(each, str)] if isinstance(found, list) else []


def _only_value(claims: Claims, name: str | None) -> str | None:
    values = _values(claims, name) if name else []
    return values[0] if len(values) == 1 else None


def _token_id(claims: Claims) -> str:
    """All of one subject's tokens share it. It has the 16 characters that a history keeps."""
    subject = f"{claims['iss']}\0{claims['sub']}".encode(errors="backslashreplace")
    return f"{SIGNED_IN_PREFIX}{hashlib.sha256(subject).hexdigest()[:11]}"


def callers_in(claims: Claims, settings: ServiceSettings) -> list[Caller]:
    """Return the caller in each role that the claims give, with the strongest first."""
    values = _values(claims, settings.oidc_roles_claim)
    granted = {settings.oidc_role_map.get(value) for value in values} if settings.oidc_role_map else set(values)
    held = [role for role in settings.sign_in_roles if role in granted]
    if not held:
        raise ForbiddenError(f"Your token's claim {quoted(settings.oidc_roles_claim)} gives you no role here.")
    name = _only_value(claims, settings.oidc_person_claim)
    person = name.strip() if name and is_person(name) else None
    insurer = _only_value(claims, settings.insurer_claim)

    callers = []
    for role in held:
        if role != _ACTS_FOR_AN_INSURER:
            callers.append(Caller(_token_id(claims), role, None, person))
        elif insurer and re.fullmatch(NAME_PATTERN, insurer):
            callers.append(Caller(_token_id(claims), role, insurer, person))
    if not callers:
        raise ForbiddenError(
            f"A custodian's token must name one insurer, in the claim {quoted(settings.insurer_claim)}."
        )
    return callers
