"""The steps that docker-compose.yml runs. Both set-up steps can be repeated safely."""

import os
import secrets
from pathlib import Path
from typing import Annotated

import typer

from fairpremium.cli.parties import insurer_at, ttp_at

app = typer.Typer(help="Steps of docker-compose.yml.", no_args_is_help=True)


@app.command()
def passwords(files: Annotated[list[Path], typer.Argument(help="The files to write.")]) -> None:
    """Write a random database password to each file that does not exist yet."""
    from shared.security.files import write_private

    for file in files:
        if not file.exists():
            write_private(file, secrets.token_urlsafe(32))
            # PostgreSQL reads it as another user. Only it and its service mount this volume.
            file.chmod(0o644)


@app.command()
def pair(
    ttp_dir: Annotated[Path, typer.Option(help="The TTP's directory.")],
    insurer_dir: Annotated[Path, typer.Option(help="The insurer service's directory.")],
    out: Annotated[Path, typer.Option(help="The directory for the users' credentials.")],
    ttp_url: Annotated[str, typer.Option(help="As the insurer service reaches it.")],
    public_ttp_url: Annotated[str, typer.Option(help="As the custodian reaches the TTP.")],
    public_insurer_url: Annotated[str, typer.Option(help="As the actuary reaches the insurer service.")],
) -> None:
    """Set up both parties, and write their users' connection.json."""
    from urllib.parse import urlsplit

    from fairpremium.launching import credentials

    hosts = [
        [str(urlsplit(url).hostname) for url in urls] for urls in ([ttp_url, public_ttp_url], [public_insurer_url])
    ]
    values = credentials.pair(ttp_at(ttp_dir), insurer_at(insurer_dir), ttp_url, out, hosts)
    credentials.write_connection(
        out / "connection.json", {"insurer_url": public_insurer_url, "ttp_url": public_ttp_url, **values}
    )


@app.command()
def probe(
    directory: Annotated[Path, typer.Option("--dir", help="The service's directory.")],
    port: Annotated[int, typer.Option(help="The service's port.")],
) -> None:
    """Exit with 0 if the service in this container is ready."""
    import http.client

    from fairpremium.client import ServiceError
    from shared.security.certificates import client_context

    # The service's certificate is trusted as it stands, whoever issued it and for whatever name.
    named = (os.environ.get(f"FAIRPREMIUM_{party}_TLS_CERT_FILE") for party in ("TTP", "INSURER"))
    context = client_context(directory / "server.pem", directory / "probe.pem", directory / "probe.key")
    context.check_hostname = False
    for file in filter(None, named):
        context.load_verify_locations(file)
    connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=5, context=context)
    try:
        connection.request("GET", "/readyz")
        status = connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        raise ServiceError(None, f"Not ready: {error}") from None
    if status != 200:
        raise ServiceError(None, f"Not ready: HTTP {status}")
