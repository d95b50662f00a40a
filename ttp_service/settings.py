"""The TTP operator's settings, from variables that start with FAIRPREMIUM_TTP_."""

from pathlib import Path
from typing import Any

from pydantic import Field
from pydantic_settings import SettingsConfigDict

from shared.serving.settings import ServiceSettings


class TtpSettings(ServiceSettings):
    model_config = SettingsConfigDict(env_prefix="FAIRPREMIUM_TTP_")
    # An insurer service is no person, and keeps the token of its invitation.
    sign_in_roles = ("operator", "metrics", "custodian")

    port: int = Field(8444, ge=0, le=65535, description="The port to listen on.")
    client_ca_file: Path | None = Field(
        None, description="The authority whose client certificates are admitted. The default is the TTP's own."
    )
    oidc_insurer_claim: str = Field(
        "insurer", description="The claim that names the insurer for which a signed-in custodian acts."
    )
    max_fit_bytes: int = Field(32 << 30, ge=1, description="The largest training data of one fit.")

    self_report_port: int | None = Field(
        None, ge=0, le=65535, description="Opens a public port with the page on which people report their own value."
    )
    self_report_url: str | None = Field(
        None,
        pattern=r"^https://[^/?#\s]+/?$",
        description="Where people reach that port, such as https://ask.example. The default is its own address.",
    )
    self_report_cert_file: Path | None = Field(
        None, description="That port's certificate, which browsers must trust. The default is the server's."
    )
    self_report_key_file: Path | None = Field(None, description="The key of that certificate.")
    self_report_requests_per_second: float = Field(500, gt=0, description="That port's limit for each address.")

    min_people: int = Field(100, ge=1, description="The fewest matched people in a fit.")
    min_group_people: int = Field(10, ge=0, description="On an exact set, the fewest people in a group.")
    max_leverage: float = Field(
        1 / 6, gt=0, description="On an exact set, the most that one person's rows may decide of their own fit."
    )
    max_concentration: float = Field(
        0.98, gt=0, le=1, description="On an exact set, the largest share of a column's variation in five people."
    )
    fit_budget: int = Field(50, ge=0, description="The number of fits that an exact set allows.")
    private_only: bool = Field(False, description="Refuses fits on exact sets.")
    max_release_epsilon: float | None = Field(
        None, gt=0, description="Refuses to create a set, or make one private, with a larger ε."
    )

    dask_scheduler: str | None = Field(
        None, pattern=r"^tls://", description="The tls:// address of a dask scheduler to fit on."
    )
    dask_ca_file: Path | None = Field(None, description="The cluster's own certificate authority.")
    dask_cert_file: Path | None = Field(None, description="The TTP's certificate for the cluster.")
    dask_key_file: Path | None = Field(None, description="The key of that certificate.")
    dask_stall_seconds: float = Field(600, gt=0, description="How long one step on a dask worker may take.")

    # Makes all noise predictable, which voids both ε. Only `ttp_service.study` sets it.
    study_seed: int | None = Field(None, ge=0)

    def __init__(self, study_seed: int | None = None, **values: Any) -> None:
        # Always passed, so that it never comes from the environment.
        super().__init__(study_seed=study_seed, **values)  # type: ignore[call-arg]

    @property
    def insurer_claim(self) -> str:
        return self.oidc_insurer_claim
