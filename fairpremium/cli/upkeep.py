"""Commands that both parties have: set-up, keys, tokens and backup."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairpremium.cli import console

if TYPE_CHECKING:
    import sqlalchemy as sa

    from shared.serving.party import Party

Directory = Annotated[Path, typer.Option("--dir", help="This party's keys and, by default, its database.")]
TokenId = Annotated[str, typer.Argument(help="As `token list` shows it.")]


def _ignore(party: "Party", connection: "sa.Connection", action: str, **details: object) -> None:
    """For a party that keeps no audit log."""


def add_upkeep(
    app: typer.Typer, tokens_app: typer.Typer, party_at: Callable[[Path], "Party"], audit: Callable[..., None] = _ignore
) -> None:
    keys = typer.Typer(help="Rotate keys. docs/operations.md gives the order.", no_args_is_help=True)
    app.add_typer(keys, name="keys")
    app.add_typer(tokens_app, name="token")

    def opened(directory: Path) -> "Party":
        party = party_at(directory)
        party.open()
        return party

    def change_keys(directory: Path, action: str, method: str) -> "Party":
        party = opened(directory)
        with party.database.write("keys") as connection:
            keyring = party.keys.load()
            getattr(keyring, method)()
            party.keys.save(keyring)
            audit(party, connection, action)
        for pair in keyring.pairs:
            print(pair.public.id, pair.state)
        return party

    @app.command()
    def init(
        directory: Directory,
        host: Annotated[
            list[str] | None, typer.Option(help="A name that callers use. Issues the server certificate anew.")
        ] = None,
    ) -> None:
        """Make this party's keys, certificates and database. What exists is kept."""
        party = party_at(directory)
        party.initialise(host or ())
        print(f"Ready in {directory}. Key id: {party.keys.load().active.public.id}")

    @app.command()
    def card(directory: Directory) -> None:
        """Print the public keys, for the other party."""
        own = party_at(directory).card()
        print(own.model_dump_json(indent=2))
        console.say(f"Card id: {own.id}")

    @app.command()
    def backup(directory: Directory, out: Annotated[Path, typer.Option(help="A new directory.")]) -> None:
        """Copy the keys and the SQLite database, while the service runs. To restore, serve from the copy."""
        opened(directory).back_up(out)

    @keys.command()
    def rotate(directory: Directory) -> None:
        """Add a pending key pair. Then give the other party a new card."""
        change_keys(directory, "key added", "add_pending")

    @keys.command()
    def activate(directory: Directory) -> None:
        """Sign with the pending pair, once the other party trusts the new card."""
        change_keys(directory, "key activated", "activate_newest")

    @keys.command()
    def expire(directory: Directory) -> None:
        """Destroy the retiring pairs."""
        change_keys(directory, "keys expired", "expire_retiring")

    @keys.command()
    def rotate_storage(directory: Directory) -> None:
        """Encrypt all stored data under a new key."""
        party = change_keys(directory, "storage key added", "add_storage_key")
        print(f"Encrypted {party.blobs.reencrypt(party.database):,} parts under the new storage key")

    @tokens_app.command("list")
    def list_tokens(directory: Directory) -> None:
        """List the tokens' ids, roles and holders."""
        from shared.storage import tokens

        with opened(directory).database.read() as connection:
            console.show_json(tokens.describe_all(connection))

    @tokens_app.command("name")
    def name_token(
        token_id: TokenId,
        person: Annotated[str, typer.Argument(help="Who holds the token, such as an email address.")],
        directory: Directory,
    ) -> None:
        """Say who holds a token that was issued without --person. This can be done once."""
        from shared.storage import tokens

        party = opened(directory)
        with party.database.write() as connection:
            tokens.name_holder(connection, token_id, person)
            audit(party, connection, "token named", token=token_id, holder=person)

    @tokens_app.command()
    def revoke(token_id: TokenId, directory: Directory) -> None:
        """Revoke a token, within a second. Its id is the part after fp_."""
        from shared.storage import tokens

        party = opened(directory)
        with party.database.write() as connection:
            tokens.revoke(connection, token_id)
            audit(party, connection, "token revoked", token=token_id)
