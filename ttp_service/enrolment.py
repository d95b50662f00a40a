"""Insurers that the TTP serves, and the credentials that it hands out."""

import os
import re
import time

import sqlalchemy as sa

from shared.errors import InputError, NotFoundError, quoted
from shared.messages import Invitation
from shared.options import NAME_PATTERN
from shared.security.keyring import Card, Key, KeyDocument, PublicKeys, from_key_on
from shared.storage import tokens
from ttp_service import audit_log
from ttp_service.party import Ttp
from ttp_service.schema import insurers

_ACTOR = "command line"


class Enrolment(KeyDocument):
    linkage_key: Key
    keys: list[PublicKeys]


def load_enrolment(ttp: Ttp, connection: sa.Connection, insurer: str) -> Enrolment:
    stored = ttp.blobs.find(connection, f"insurers/{insurer}")
    if stored is None:
        raise NotFoundError(f"No insurer is enrolled as {quoted(insurer)}.")
    return Enrolment.model_validate_json(stored)


def _store_keys(ttp: Ttp, connection: sa.Connection, insurer: str, card: Card, linkage_key: bytes) -> None:
    if card.party != "insurer":
        raise InputError("This is a TTP's card. Give the insurer's.")
    enrolment = Enrolment(linkage_key=linkage_key, keys=card.keys)
    ttp.blobs.put(connection, f"insurers/{insurer}", enrolment.model_dump_json().encode())


def enrol(ttp: Ttp, insurer: str, card: Card, url: str) -> Invitation:
    """Enrolling again renews the token and the client certificate, and keeps the linkage key."""
    if not re.fullmatch(NAME_PATTERN, insurer):
        raise InputError("An insurer's name has up to 64 letters, digits, dots, dashes and underscores.")
    if not url.startswith("https://"):
        raise InputError("The TTP's URL must start with https://.")
    certificate = ttp.authority.issue(card.certificate_request or "", insurer)
    with ttp.database.write(f"insurers/{insurer}") as connection:
        if connection.execute(insurers.select().where(insurers.c.name == insurer)).first():
            linkage_key = load_enrolment(ttp, connection, insurer).linkage_key
        else:
            linkage_key = os.urandom(32)
            connection.execute(insurers.insert().values(name=insurer, enrolled_at=time.time()))
        _store_keys(ttp, connection, insurer, card, linkage_key)
        token_id, token = tokens.issue(connection, "insurer", insurer)
        keys = [each.id for each in card.keys]
        audit_log.record(ttp, connection, _ACTOR, "insurer enrolled", insurer=insurer, token=token_id, keys=keys)
    return Invitation(
        url=url,
        token=token,
        linkage_key=linkage_key,
        card=ttp.card(),
        authority=ttp.trusted_by_callers(),
        client_certificate=certificate,
    )


def trust(ttp: Ttp, insurer: str, card: Card) -> None:
    with ttp.database.write(f"insurers/{insurer}") as connection:
        _store_keys(ttp, connection, insurer, card, load_enrolment(ttp, connection, insurer).linkage_key)
        audit_log.record(ttp, connection, _ACTOR, "card trusted", insurer=insurer, keys=[each.id for each in card.keys])


def retire_older_keys(ttp: Ttp, insurer: str, signed_with: str) -> None:
    with ttp.database.write(f"insurers/{insurer}") as connection:
        stored = load_enrolment(ttp, connection, insurer)
        if len(kept := from_key_on(stored.keys, signed_with)) < len(stored.keys):
            _store_keys(ttp, connection, insurer, Card(party="insurer", keys=kept), stored.linkage_key)
            audit_log.record(
                ttp, connection, "worker", "older keys retired", insurer=insurer, keys=[each.id for each in kept]
            )


def issue_token(ttp: Ttp, role: str, insurer: str | None, person: str | None = None) -> str:
    if (role in ("operator", "metrics")) != (insurer is None):
        raise InputError(
            "A custodian's or an insurer's token needs --insurer; an operator's and a metrics token take none."
        )
    with ttp.database.write() as connection:
        if insurer is not None:
            load_enrolment(ttp, connection, insurer)
        token_id, token = tokens.issue(connection, role, insurer, person)
        details = {"token": token_id, "role": role, "insurer": insurer} | ({"holder": person} if person else {})
        audit_log.record(ttp, connection, _ACTOR, "token issued", **details)
    return token


def note(ttp: Ttp, connection: sa.Connection, action: str, **details: object) -> None:
    """Audits something else that the operator did on the command line."""
    audit_log.record(ttp, connection, _ACTOR, action, **details)
