"""Talking to the person at the terminal. Results go to stdout, and all else to stderr."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

# Off a terminal, quick work stays silent, so that an error is the only thing on stderr.
_QUIET_SECONDS = 20

AsJson = Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")]


def say(message: str) -> None:
    print(message, file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2, ensure_ascii=False))


def show_table(headers: list[str], rows: Iterable[Iterable[object]], text_columns: Iterable[int] = (0,)) -> None:
    left = set(text_columns)
    columns = (
        Column(Text(name), justify="left" if at in left else "right", overflow="fold")
        for at, name in enumerate(headers)
    )
    table = Table(*columns, box=SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def deliver(content: bytes, out: Path | None) -> None:
    if out is None:
        sys.stdout.buffer.write(content)
    else:
        out.write_bytes(content)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    if sys.stderr.isatty():
        with Console(stderr=True).status("Reading the files") as status:
            yield lambda message: status.update(Text(message))
        return
    started, last = time.monotonic(), ""

    def show(message: str) -> None:
        nonlocal last
        if message != last and time.monotonic() - started > _QUIET_SECONDS:
            say(last := message)

    yield show


def show_names_found(shares: Mapping[str, float]) -> None:
    from ttp_service.names.spec import share_found_sentence

    if shares:
        print(share_found_sentence(shares))
