"""The insurer's settings, from variables that start with FAIRPREMIUM_INSURER_."""

from pathlib import Path

from pydantic import Field
from pydantic_settings import SettingsConfigDict

from shared.serving.settings import ServiceSettings


class InsurerSettings(ServiceSettings):
    model_config = SettingsConfigDict(env_prefix="FAIRPREMIUM_INSURER_")

    port: int = Field(8443, ge=0, le=65535)
    quotes_per_second: float = Field(50_000, gt=0)
    ttp_proxy: str | None = Field(None, pattern=r"^https?://", repr=False)
    # These four replace what the TTP's invitation says.
    ttp_url: str | None = Field(None, pattern=r"^https://")
    ttp_ca_file: Path | None = None
    client_cert_file: Path | None = None
    client_key_file: Path | None = None
