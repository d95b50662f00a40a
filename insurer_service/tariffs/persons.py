"""The rule that a promotion is decided by a second person."""

import unicodedata

import sqlalchemy as sa

from insurer_service.tariffs.records import Act
from shared.errors import ConflictError, ForbiddenError
from shared.sign_in.roles import SIGNED_IN_PREFIX
from shared.storage import tokens
from shared.storage.tokens import Caller


def how_to_name(token: str) -> str:
    if token.startswith(SIGNED_IN_PREFIX):
        return "The provider's token lacks the claim that the service's OIDC_PERSON_CLAIM names."
    return f"An operator can name its holder, with `fairpremium insurer token name {token} PERSON`."


def _key(person: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", person).casefold().split())


def named_asker(connection: sa.Connection, asked: Act) -> Act:
    """The token that asked may have been named since."""
    return asked if asked.person else asked.model_copy(update={"person": tokens.holder_of(connection, asked.token)})


def require_second_person(asked: Act, caller: Caller, *, approves: bool) -> None:
    is_same_name = bool(asked.person and caller.person and _key(asked.person) == _key(caller.person))
    if is_same_name or asked.token == caller.token_id:
        raise ForbiddenError("You asked for this promotion, so a second person must decide it. You may cancel it.")
    if caller.person is None:
        advice = how_to_name(caller.token_id)
        raise ForbiddenError(f"Your token names no person, so it cannot count as a second one. {advice}")
    if approves and asked.person is None:
        advice = how_to_name(asked.token)
        raise ConflictError(f"The token that asked for this promotion names no person, so it may be yours. {advice}")
