"""One party's directory, keys and database."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import ClassVar, Literal

from shared.errors import InputError
from shared.security.certificates import LOOPBACK, Authority, certificate_request
from shared.security.files import write_private
from shared.security.keyring import Card, KeyFile
from shared.serving.settings import ServiceSettings
from shared.storage.blobs import Blobs
from shared.storage.database import Database


class Party:
    name: ClassVar[Literal["ttp", "insurer"]]
    migrations: ClassVar[Path]

    def __init__(self, settings: ServiceSettings) -> None:
        self.settings = settings
        self.keys = KeyFile(settings.dir)
        self.authority = Authority(settings.dir)
        self.blobs = Blobs(self.keys)
        password_file = settings.database_password_file
        self.database = Database(
            settings.database_url or f"sqlite:///{self._sqlite_file(settings.dir.resolve())}",
            password_file.read_text().strip() if password_file else None,
        )

    def _sqlite_file(self, directory: Path) -> Path:
        return directory / f"{self.name}.db"

    def initialise(self, hosts: Sequence[str] = ()) -> None:
        """Makes whatever is missing. Naming hosts issues the server certificate anew."""
        directory = self.settings.dir
        if self._sqlite_file(directory).exists():
            # New keys beside an old database would hide that its data can no longer be read.
            self.keys.load()
        if self.settings.database_url and not self.keys.path.exists() and self.database.is_in_use():
            raise InputError(
                f"The database is in use under keys that are not in {directory}. New keys could not read it, and would "
                "break its audit log. Give the directory that belongs to it, restore that from a backup, or use "
                "a new database."
            )
        self.keys.create()
        self.authority.create(self.name)
        if hosts or not (directory / "server.pem").exists():
            request = certificate_request(directory / "server.key")
            names = list(dict.fromkeys([*hosts, *LOOPBACK]))
            write_private(directory / "server.pem", self.authority.issue(request, f"fairpremium {self.name}", names))
            probe = certificate_request(directory / "probe.key")
            write_private(directory / "probe.pem", self.authority.issue(probe, "health check"))
        self.open()

    def open(self) -> None:
        self.keys.load()
        if not self.settings.database_url:
            self._sqlite_file(self.settings.dir).touch(0o600)
        self.database.migrate(self.migrations)

    def trusted_by_callers(self) -> str:
        """The authority behind the server's certificate. If the operator names none, that certificate stands in."""
        return (self.settings.ca_file or self.settings.tls_cert_file or self.authority.certificate_file).read_text()

    def card(self) -> Card:
        return Card(party=self.name, keys=self.keys.load().published())

    def back_up(self, target: Path) -> None:
        """A directory that the service can start from. Safe while it runs."""
        if self.settings.database_url:
            raise InputError("Back up this database with its own tools, such as pg_dump, then copy the directory.")
        if target.exists() and any(target.iterdir()):
            raise InputError(f"{target} is not empty.")
        write_private(self._sqlite_file(target), b"")
        with (
            closing(sqlite3.connect(self._sqlite_file(self.settings.dir))) as source,
            closing(sqlite3.connect(self._sqlite_file(target))) as copy,
        ):
            source.backup(copy)
        # Keys come second, so that they cover all that the snapshot holds.
        for path in self.settings.dir.iterdir():
            if path.is_file() and not path.name.startswith(f"{self.name}.db"):
                write_private(target / path.name, path.read_bytes())
