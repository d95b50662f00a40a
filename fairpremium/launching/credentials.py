"""Connection files, and setting up both parties at once where one hand runs them."""

import json
from collections.abc import Sequence
from pathlib import Path

from insurer_service.party import Insurer
from shared.security.certificates import certificate_request
from shared.security.files import write_private
from shared.storage import tokens
from ttp_service import enrolment
from ttp_service.party import Ttp

LOCAL_INSURER = "insurer"


def write_connection(file: Path, values: dict[str, str] | dict[str, object]) -> None:
    write_private(file, json.dumps(values, indent=2) + "\n")


def issue_client(
    ttp: Ttp, role: str, insurer: str | None, directory: Path, person: str | None = None
) -> dict[str, str]:
    """A token and a client certificate for the TTP. File names are relative to `directory`."""
    token = enrolment.issue_token(ttp, role, insurer, person)
    return {f"{role}_token": token, **issue_certificate(ttp, role, directory)}


def issue_certificate(ttp: Ttp, role: str, directory: Path) -> dict[str, str]:
    request = certificate_request(directory / f"{role}.key")
    write_private(directory / f"{role}.pem", ttp.authority.issue(request, role))
    return {f"{role}_cert_file": f"{role}.pem", f"{role}_key_file": f"{role}.key"}


def pair(
    ttp: Ttp, insurer: Insurer, ttp_url: str, directory: Path, hosts: Sequence[Sequence[str]] = ((), ())
) -> dict[str, str]:
    """Sets up both parties and their users, once, and returns the users' credentials."""
    ttp.initialise(hosts[0])
    insurer.initialise(hosts[1])
    file = directory / "credentials.json"
    if not file.exists():
        insurer.connect(enrolment.enrol(ttp, LOCAL_INSURER, insurer.card(), ttp_url))
        write_private(directory / "ca.pem", "".join(p.trusted_by_callers() for p in (ttp, insurer)))
        with insurer.database.write() as connection:
            values = {f"{role}_token": tokens.issue(connection, role)[1] for role in ("actuary", "quote")}
        values |= issue_client(ttp, "custodian", LOCAL_INSURER, directory) | issue_client(
            ttp, "operator", None, directory
        )
        write_connection(file, {**values, "ca_file": "ca.pem"})
    return dict(json.loads(file.read_bytes()))
