"""Settings that both services have. Each reads them from the environment, under its own prefix."""

import re
from pathlib import Path
from typing import Any

from pydantic import Field, model_validator
from pydantic_settings import BaseSettings

from shared.tables.reader import MAX_BYTES, MAX_ROWS

_LINK = re.compile(r"(tcp|udp|sctp)://")


class ServiceSettings(BaseSettings):
    dir: Path
    host: str = "127.0.0.1"
    port: int = Field(ge=0, le=65535)
    health_port: int | None = Field(None, ge=1, le=65535)
    database_url: str | None = Field(None, repr=False)
    database_password_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    # The authority behind that certificate, which this party's users and its peer must trust.
    ca_file: Path | None = None
    outage_seconds: float = Field(300, ge=0)
    max_upload_bytes: int = Field(4 << 30, ge=1)
    max_decompressed_bytes: int = Field(MAX_BYTES, ge=1)
    max_rows: int = Field(MAX_ROWS, ge=1)
    requests_per_second: float = Field(2_000, gt=0)
    lease_seconds: float = Field(15, gt=0)
    max_crashes: int = Field(4, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _without_service_links(cls, given: Any) -> Any:
        """Kubernetes gives every pod NAME_PORT=tcp://… for each Service, and a Service may well have our name."""
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if not (key.endswith("port") and _LINK.match(str(value)))}

    @property
    def certificate(self) -> Path:
        return self.tls_cert_file or self.dir / "server.pem"

    @property
    def key(self) -> Path:
        return self.tls_key_file or self.dir / "server.key"
