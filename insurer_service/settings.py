"""The insurer's settings, from variables that start with FAIRPREMIUM_INSURER_."""

from pathlib import Path

from pydantic import Field
from pydantic_settings import SettingsConfigDict

from shared.serving.settings import ServiceSettings


class InsurerSettings(ServiceSettings):
    model_config = SettingsConfigDict(env_prefix="FAIRPREMIUM_INSURER_")
    sign_in_roles = ("actuary", "quote", "metrics")

    port: int = Field(8443, ge=0, le=65535, description="The port to listen on.")
    quotes_per_second: float = Field(
        50_000, gt=0, description="The limit on quote requests for each token, on each replica."
    )
    require_approval: bool = Field(False, description="Makes a promotion wait until a second person approves it.")
    ttp_proxy: str | None = Field(
        None, pattern=r"^https?://", repr=False, description="An outgoing proxy on the way to the TTP."
    )
    ttp_url: str | None = Field(
        None, pattern=r"^https://", description="The TTP's address, in place of the invitation's."
    )
    ttp_ca_file: Path | None = Field(
        None, description="The authority of the TTP's certificate, in place of the invitation's."
    )
    client_cert_file: Path | None = Field(
        None, description="The client certificate for the TTP, in place of the invitation's."
    )
    client_key_file: Path | None = Field(None, description="The key of that certificate.")
