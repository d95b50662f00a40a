"""Settings that both services have. Each reads them from the environment, under its own prefix."""

import re
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator
from pydantic_settings import BaseSettings

from shared.errors import quoted, suggestion
from shared.sign_in.provider import is_protected
from shared.tables.reader import MAX_BYTES, MAX_ROWS

_LINK = re.compile(r"(tcp|udp|sctp)://")


class ServiceSettings(BaseSettings):
    # The roles that a provider's token can give, with the strongest first.
    sign_in_roles: ClassVar[tuple[str, ...]] = ()

    dir: Path = Field(description="The directory with this party's keys and, by default, its database.")
    host: str = Field("127.0.0.1", description="The address to listen on.")
    port: int = Field(ge=0, le=65535, description="The port to listen on.")
    health_port: int | None = Field(
        None, ge=1, le=65535, description="A plain HTTP port that serves only /healthz and /readyz."
    )
    database_url: str | None = Field(
        None, repr=False, description="A PostgreSQL database. The default is SQLite, in the directory."
    )
    database_password_file: Path | None = Field(None, description="A file with the database's password.")
    tls_cert_file: Path | None = Field(
        None, description="The server's certificate. The default is from the party's own authority."
    )
    tls_key_file: Path | None = Field(None, description="The key of that certificate.")
    ca_file: Path | None = Field(
        None, description="The authority behind that certificate, which callers are told to trust."
    )
    outage_seconds: float = Field(300, ge=0, description="How long quotes go on while the database is away.")
    max_upload_bytes: int = Field(4 << 30, ge=1, description="The largest upload.")
    max_decompressed_bytes: int = Field(MAX_BYTES, ge=1, description="The most that an upload may unpack to.")
    max_rows: int = Field(MAX_ROWS, ge=1, description="The most rows in a file.")
    requests_per_second: float = Field(2_000, gt=0, description="The limit for each token, on each replica.")
    lease_seconds: float = Field(15, gt=0, description="How long a dead worker's job waits before another takes it.")
    max_crashes: int = Field(4, ge=1, description="Crashes in a row after which a job fails.")

    oidc_issuer: str | None = Field(None, description="Also accepts this OpenID Connect provider's access tokens.")
    oidc_audience: str | None = Field(None, description="The audience that such a token must name.")
    oidc_roles_claim: str = Field(
        "roles", description="The claim that holds the roles. It may be a path, such as realm_access.roles."
    )
    oidc_role_map: dict[str, str] = Field(
        {}, description="JSON, from that claim's values to our roles. Without it, the values are our roles' names."
    )
    oidc_person_claim: str = Field("sub", description="The claim that names the person, such as email.")
    oidc_ca_file: Path | None = Field(
        None, description="The authority of the provider's certificate. The default is the system's."
    )

    @model_validator(mode="after")
    def _sign_in_is_complete(self) -> Self:
        if bool(self.oidc_issuer) != bool(self.oidc_audience):
            raise ValueError("set both OIDC_ISSUER and OIDC_AUDIENCE, or neither")
        if self.oidc_issuer and not is_protected(self.oidc_issuer):
            raise ValueError("OIDC_ISSUER must start with https://")
        for role in self.oidc_role_map.values():
            if role not in self.sign_in_roles:
                raise ValueError(f"OIDC_ROLE_MAP gives the role {quoted(role)}; {suggestion(role, self.sign_in_roles)}")
        return self

    @model_validator(mode="before")
    @classmethod
    def _without_service_links(cls, given: Any) -> Any:
        """Kubernetes gives every pod NAME_PORT=tcp://… for each Service, and a Service may well have our name."""
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if not (key.endswith("port") and _LINK.match(str(value)))}

    @property
    def insurer_claim(self) -> str | None:
        """Only the TTP has callers who act for an insurer."""
        return None

    @property
    def certificate(self) -> Path:
        return self.tls_cert_file or self.dir / "server.pem"

    @property
    def key(self) -> Path:
        return self.tls_key_file or self.dir / "server.key"
