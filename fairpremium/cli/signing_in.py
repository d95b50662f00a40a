"""Commands for company sign-in: the operator writes a connection file, and each person signs in with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import fairpremium
from fairpremium.cli import console, parties
from fairpremium.cli.remote import Connection, named_values
from fairpremium.cli.upkeep import Directory
from shared.errors import InputError

if TYPE_CHECKING:
    from shared.serving.party import Party

app, insurer, ttp = typer.Typer(), typer.Typer(), typer.Typer()

ClientId = Annotated[str, typer.Option(help="The public client that the provider knows the command line as.")]
OutDirectory = Annotated[Path, typer.Option(help="A directory for the connection file and its certificates.")]
Scope = Annotated[str, typer.Option(help="All the scopes to ask for. Keep offline_access, which renews a sign-in.")]
Parameters = Annotated[
    list[str] | None, typer.Option(help="NAME=VALUE to send to the provider, such as resource=URL. May be repeated.")
]
_SCOPE = "openid offline_access"


@app.command()
def login(connection: Connection) -> None:
    """Sign in at your company's provider. Other commands with this connection file then act as you."""
    fairpremium.sign_in(connection)
    print("You are signed in")


@app.command()
def logout(connection: Connection) -> None:
    """Forget your sign-in, and ask the provider to revoke it."""
    fairpremium.sign_out(connection)
    print("You are signed out")


def _sign_in_values(party: "Party", out: Path, client_id: str, scope: str, parameters: list[str]) -> dict[str, object]:
    from shared.security.files import write_private

    settings = party.settings
    if not settings.oidc_issuer:
        prefix = f"FAIRPREMIUM_{party.name.upper()}"
        raise InputError(f"Set {prefix}_OIDC_ISSUER and {prefix}_OIDC_AUDIENCE, as for the service itself.")
    values: dict[str, object] = {
        "ca_file": f"{party.name}-ca.pem",
        "oidc_issuer": settings.oidc_issuer,
        "oidc_client_id": client_id,
        "oidc_scope": scope,
        "oidc_parameters": named_values(parameters),
    }
    party.open()
    write_private(out / f"{party.name}-ca.pem", party.trusted_by_callers())
    if settings.oidc_ca_file:
        write_private(out / "provider-ca.pem", settings.oidc_ca_file.read_bytes())
        values["oidc_ca_file"] = "provider-ca.pem"
    return values


@insurer.command("connection")
def insurer_connection(
    client_id: ClientId,
    out: OutDirectory,
    directory: Directory,
    url: parties.Url = "https://localhost:8443",
    scope: Scope = _SCOPE,
    parameter: Parameters = None,
) -> None:
    """Write a connection file for people who sign in. It holds no secret."""
    from fairpremium.launching.credentials import write_connection

    values = _sign_in_values(parties.insurer_at(directory), out, client_id, scope, parameter or [])
    write_connection(out / "insurer.json", {"insurer_url": url, **values})
    print(out / "insurer.json")


@ttp.command("connection")
def ttp_connection(
    client_id: ClientId,
    out: OutDirectory,
    directory: Directory,
    url: parties.Url = "https://localhost:8444",
    scope: Scope = _SCOPE,
    parameter: Parameters = None,
) -> None:
    """Write a connection file for people who sign in, with the client certificate that the TTP also needs."""
    from fairpremium.launching.credentials import issue_certificate, write_connection

    party = parties.ttp_at(directory)
    values = _sign_in_values(party, out, client_id, scope, parameter or [])
    write_connection(out / "ttp.json", {"ttp_url": url, **values, **issue_certificate(party, "custodian", out)})
    if party.settings.client_ca_file:
        console.warn([f"{parties.OUTSIDE_CLIENTS} Put one of those in place of custodian.pem and custodian.key."])
    print(out / "ttp.json")
