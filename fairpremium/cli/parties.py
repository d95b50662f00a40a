"""Setting up and serving each party alone."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairpremium.cli import console
from fairpremium.cli.upkeep import Directory, add_upkeep
from shared.errors import InputError
from shared.serving.memory import tune_process

if TYPE_CHECKING:
    from insurer_service.party import Insurer
    from ttp_service.party import Ttp

ttp = typer.Typer(help="Set up and run the trusted third party.", no_args_is_help=True)
insurer = typer.Typer(help="Set up and run the insurer service.", no_args_is_help=True)
ttp_tokens, insurer_tokens = (typer.Typer(help="Issue and revoke tokens.", no_args_is_help=True) for _ in range(2))
ttp_audit = typer.Typer(help="The tamper-proof log of what the TTP has done.", no_args_is_help=True)
ttp.add_typer(ttp_audit, name="audit")

OUTSIDE_CLIENTS = "The TTP admits the client certificates of CLIENT_CA_FILE, which may not include the one made here."

CardFile = Annotated[Path, typer.Option("--card", help="The other party's card.")]
Url = Annotated[str, typer.Option(help="Where callers reach this service, such as https://ttp.example:8444.")]
Host = Annotated[str | None, typer.Option(help="The address to listen on. The default is 127.0.0.1.")]
Port = Annotated[int | None, typer.Option(help="The default is 8444 for the TTP, and 8443 for the insurer.")]
InsurerName = Annotated[str, typer.Argument(help="The name under which the TTP knows the insurer.")]
Person = Annotated[str | None, typer.Option(help="Who holds the token, such as an email address.")]
Inherited = Annotated[int | None, typer.Option("--socket", hidden=True)]


class TtpRole(StrEnum):
    custodian = "custodian"
    operator = "operator"
    insurer = "insurer"
    metrics = "metrics"


class InsurerRole(StrEnum):
    actuary = "actuary"
    quote = "quote"
    metrics = "metrics"


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def ttp_at(directory: Path, **settings: Any) -> "Ttp":
    from ttp_service.party import Ttp
    from ttp_service.settings import TtpSettings

    return Ttp(TtpSettings(dir=directory, **_given(**settings)))


def insurer_at(directory: Path, **settings: Any) -> "Insurer":
    from insurer_service.party import Insurer
    from insurer_service.settings import InsurerSettings

    return Insurer(InsurerSettings(dir=directory, **_given(**settings)))


def _opened_ttp(directory: Path) -> "Ttp":
    party = ttp_at(directory)
    party.open()
    return party


def _audit(*arguments: Any, **details: Any) -> None:
    from ttp_service.enrolment import note

    note(*arguments, **details)


add_upkeep(ttp, ttp_tokens, ttp_at, _audit)
add_upkeep(insurer, insurer_tokens, insurer_at)


@ttp.command("serve")
def serve_ttp(
    directory: Directory,
    host: Host = None,
    port: Port = None,
    inherited: Inherited = None,
    self_report_port: Annotated[
        int | None, typer.Option(help="Also open this public port, on which people report their own value.")
    ] = None,
) -> None:
    """Serve until SIGTERM. Other settings come from FAIRPREMIUM_TTP_ variables."""
    tune_process()
    from ttp_service.app import run

    party = ttp_at(directory, host=host, port=port, self_report_port=self_report_port)
    if os.environ.get("FAIRPREMIUM_TTP_STUDY_SEED") and inherited is None:
        raise InputError(
            "A study seed would make the noise predictable, so a service takes none. Unset FAIRPREMIUM_TTP_STUDY_SEED."
        )
    run(party, inherited)


@ttp.command()
def enrol(
    name: InsurerName,
    card: CardFile,
    url: Url,
    out: Annotated[Path, typer.Option(help="The file to write the invitation to.")],
    directory: Directory,
) -> None:
    """Admit an insurer, and write its invitation, which is secret."""
    from shared.security.files import read_document, write_document
    from shared.security.keyring import Card
    from ttp_service import enrolment

    theirs = read_document(card, Card)
    party = _opened_ttp(directory)
    write_document(out, invitation := enrolment.enrol(party, name, theirs, url))
    print(f"Enrolled {name} with key id {theirs.keys[-1].id}. Send {out} to it over a private channel.")
    print(f"Card id: {theirs.id}\nInvitation id: {invitation.id}")
    if party.settings.client_ca_file:
        console.warn([f"{OUTSIDE_CLIENTS} The insurer must set CLIENT_CERT_FILE and CLIENT_KEY_FILE to one of those."])


@ttp.command()
def cluster_ca(
    out: Annotated[Path, typer.Option(help="A directory for the authority and one certificate for all nodes.")],
    host: Annotated[
        list[str] | None, typer.Option(help="A name of the scheduler or a worker. May be repeated.")
    ] = None,
) -> None:
    """Make a certificate authority for the dask cluster alone."""
    from shared.security.certificates import LOOPBACK, Authority, certificate_request
    from shared.security.files import write_private

    if (out / "keyring.json").exists():
        raise InputError(f"{out} is a party's own directory. Give the cluster another.")
    authority = Authority(out)
    authority.create("cluster")
    request = certificate_request(out / "node.key")
    write_private(out / "node.pem", authority.issue(request, "node", [*(host or ()), *LOOPBACK], also_client=True))
    for setting, name in (("CA", "ca.pem"), ("CERT", "node.pem"), ("KEY", "node.key")):
        print(f"FAIRPREMIUM_TTP_DASK_{setting}_FILE={(out / name).resolve()}")


@ttp.command("trust")
def trust_insurer(name: InsurerName, card: CardFile, directory: Directory) -> None:
    """Replace an insurer's public keys with those on its new card."""
    from shared.security.files import read_document
    from shared.security.keyring import Card
    from ttp_service import enrolment

    enrolment.trust(_opened_ttp(directory), name, theirs := read_document(card, Card))
    print(f"Card id: {theirs.id}")


@ttp.command()
def budget(
    insurer: InsurerName,
    attribute_set: Annotated[str, typer.Argument(help="The attribute set's name.")],
    directory: Directory,
    fits: Annotated[
        int | None, typer.Argument(min=0, max=1000000, help="For an exact set: the total number of fits to allow.")
    ] = None,
    release_epsilon: Annotated[
        float | None, typer.Option(min=0.01, max=1000, help="A private set's new, larger budget.")
    ] = None,
) -> None:
    """Set the total number of fits that an exact set allows, or raise a private set's ε."""
    from ttp_service.custody.catalogue import set_budget
    from ttp_service.fits.budget_routes import RaisedRelease
    from ttp_service.release import ledger

    if fits is None and release_epsilon is None:
        raise InputError("Give the number of fits, or --release-epsilon.")
    party = _opened_ttp(directory)
    if release_epsilon is not None:
        epsilon = RaisedRelease(release_epsilon=release_epsilon).release_epsilon
        row = ledger.raise_budget(party, "command line", insurer, attribute_set, epsilon)
        with party.database.read() as connection:
            found = ledger.statement(connection, row)
        print(f"ε = {found.spent:g} of {epsilon:g} is spent, and the rest covers {found.fits_left} default fits")
    if fits is not None:
        row = set_budget(party, "command line", insurer, attribute_set, fits)
        print(f"{row['fits_spent']} of {fits} fits are spent")
        console.warn(
            ["The set is private, so its fits are not counted. Use --release-epsilon."] * bool(row["release_epsilon"])
        )


@ttp_tokens.command("issue")
def issue_ttp_token(
    role: Annotated[TtpRole, typer.Argument(help="What the token's holder may do.")],
    directory: Directory,
    insurer: Annotated[str | None, typer.Option(help="The insurer that a custodian acts for.")] = None,
    out: Annotated[Path | None, typer.Option(help="A directory for a connection file and client certificate.")] = None,
    url: Url = "https://localhost:8444",
    cert_file: Annotated[Path | None, typer.Option(help="A client certificate from your own authority.")] = None,
    key_file: Annotated[Path | None, typer.Option(help="Its key.")] = None,
    person: Person = None,
) -> None:
    """Print a new token, or with --out write all that its holder needs."""
    from fairpremium.launching.credentials import issue_client, write_connection
    from shared.security.files import write_private
    from ttp_service import enrolment

    party = _opened_ttp(directory)
    if out is None:
        print(enrolment.issue_token(party, role, insurer, person))
        return
    if (cert_file is None) != (key_file is None):
        raise InputError("Give both --cert-file and --key-file.")
    own = [file.read_bytes() for file in (cert_file, key_file) if file]
    values = issue_client(party, role, insurer, out, person)
    for suffix, content in zip(("pem", "key"), own, strict=False):
        write_private(out / f"{role}.{suffix}", content)
    if party.settings.client_ca_file and not own:
        console.warn([f"{OUTSIDE_CLIENTS} Give one of those with --cert-file and --key-file."])
    write_private(out / "ttp-ca.pem", party.trusted_by_callers())
    write_connection(out / f"{role}.json", {"ttp_url": url, "ca_file": "ttp-ca.pem", **values})
    print(out / f"{role}.json")


@ttp_audit.command("show")
def show_audit(
    directory: Directory, after: Annotated[int, typer.Option(help="Start after the entry with this number.")] = 0
) -> None:
    """Print the log's entries, as JSON."""
    from ttp_service import audit_log

    with _opened_ttp(directory).database.read() as connection:
        console.show_json(audit_log.entries(connection, after))


@ttp_audit.command("verify")
def verify_audit(
    directory: Directory,
    link: Annotated[
        str | None, typer.Option(help="The last link of an earlier check, to detect a cut-off end.")
    ] = None,
) -> None:
    """Check that no entry of the log was changed or removed."""
    from ttp_service import audit_log

    count, last = audit_log.verify(_opened_ttp(directory), link)
    print(f"{count:,} entries are intact. Last link: {last}")


@insurer.command("serve")
def serve_insurer(directory: Directory, host: Host = None, port: Port = None, inherited: Inherited = None) -> None:
    """Serve until SIGTERM. Other settings come from FAIRPREMIUM_INSURER_ variables."""
    tune_process()
    from insurer_service.app import run

    run(insurer_at(directory, host=host, port=port), inherited)


@insurer.command()
def connect(
    invitation: Annotated[Path, typer.Argument(help="The file that `ttp enrol` wrote.")], directory: Directory
) -> None:
    """Accept a TTP's invitation."""
    from shared.messages import Invitation
    from shared.security.files import read_document

    party, accepted = insurer_at(directory), read_document(invitation, Invitation)
    party.open()
    party.connect(accepted)
    print(f"Connected to {accepted.url}, with key id {accepted.card.keys[-1].id}")
    print(f"Invitation id: {accepted.id}")


@insurer.command("trust")
def trust_ttp(card: CardFile, directory: Directory) -> None:
    """Replace the TTP's public keys with those on its new card."""
    from shared.security.files import read_document
    from shared.security.keyring import Card

    insurer_at(directory).trust(theirs := read_document(card, Card))
    print(f"Card id: {theirs.id}")


@insurer_tokens.command("issue")
def issue_insurer_token(
    role: Annotated[InsurerRole, typer.Argument(help="What the token's holder may do.")],
    directory: Directory,
    out: Annotated[Path | None, typer.Option(help="A directory for a connection file.")] = None,
    url: Url = "https://localhost:8443",
    person: Person = None,
) -> None:
    """Print a new token, or with --out write all that its holder needs."""
    from fairpremium.launching.credentials import write_connection
    from shared.security.files import write_private
    from shared.storage import tokens

    party = insurer_at(directory)
    party.open()
    with party.database.write() as connection:
        _, token = tokens.issue(connection, role, person=person)
    if out is None:
        print(token)
        return
    write_private(out / "insurer-ca.pem", party.trusted_by_callers())
    write_connection(out / f"{role}.json", {"insurer_url": url, "ca_file": "insurer-ca.pem", f"{role}_token": token})
    print(out / f"{role}.json")
