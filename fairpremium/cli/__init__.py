"""The command line. Start at `local.run`, the command that most users meet first.

Commands import what they need when they run, so that the command line starts quickly.
"""

import io
import os
import signal
import sys
from typing import Annotated

import typer

from fairpremium.cli import compose, files, inviting, local, parties, remote, reviews, signing_in, tariffs
from fairpremium.cli.console import say
from shared import VERSION
from shared.errors import ProblemError

_BAD_INPUT, _FAULT = 2, 1
_BAD_PATHS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)

app = typer.Typer(
    help="Discrimination-free insurance prices from privatized sensitive attributes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
remote.attributes.add_typer(inviting.app)
remote.model.add_typer(reviews.app)
parties.ttp.add_typer(signing_in.ttp)
parties.insurer.add_typer(signing_in.insurer)
for commands in (local.app, files.app, remote.app, signing_in.app):
    app.add_typer(commands)
app.add_typer(tariffs.app, name="tariff")
app.add_typer(parties.ttp, name="ttp")
app.add_typer(parties.insurer, name="insurer")
app.add_typer(compose.app, name="compose")


def _show_version(asked: bool) -> None:
    if asked:
        print(VERSION)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _explain(error: Exception) -> tuple[str, int] | None:
    from pydantic import ValidationError

    from fairpremium.client.connection import ServiceError
    from shared.options import describe

    if isinstance(error, ProblemError | ServiceError):
        return str(error), _BAD_INPUT if error.status and error.status < 500 else _FAULT
    if isinstance(error, ValidationError):
        return describe(error.errors()), _BAD_INPUT
    if isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return message, _BAD_INPUT if isinstance(error, _BAD_PATHS) else _FAULT
    from pydantic_settings import SettingsError
    from sqlalchemy.exc import OperationalError

    if isinstance(error, SettingsError):
        return f"A setting must be JSON, and is not: {error}", _BAD_INPUT
    if isinstance(error, OperationalError):
        return f"The database cannot be used: {' '.join(str(error.orig).split())}", _FAULT
    return None


def main() -> None:
    # SIGTERM unwinds like Ctrl-C, so that services stop and scratch files go.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        # On Windows, redirected output has a code page that lacks ε and the minus sign.
        if isinstance(stream, io.TextIOWrapper) and "PYTHONIOENCODING" not in os.environ:
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        app(prog_name="fairpremium")
    except Exception as error:
        if (explained := _explain(error)) is None:
            raise
        say(f"error: {explained[0]}")
        sys.exit(explained[1])
