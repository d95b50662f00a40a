"""The TTP operator's settings, from variables that start with FAIRPREMIUM_TTP_."""

from pathlib import Path
from typing import Any

from pydantic import Field
from pydantic_settings import SettingsConfigDict

from shared.serving.settings import ServiceSettings


class TtpSettings(ServiceSettings):
    model_config = SettingsConfigDict(env_prefix="FAIRPREMIUM_TTP_")

    port: int = Field(8444, ge=0, le=65535)
    client_ca_file: Path | None = None
    max_fit_bytes: int = Field(32 << 30, ge=1)

    min_people: int = Field(100, ge=1)
    min_group_people: int = Field(10, ge=0)
    max_leverage: float = Field(1 / 6, gt=0)
    max_concentration: float = Field(0.98, gt=0, le=1)
    fit_budget: int = Field(50, ge=0)
    private_only: bool = False
    max_release_epsilon: float | None = Field(None, gt=0)

    dask_scheduler: str | None = Field(None, pattern=r"^tls://")
    dask_ca_file: Path | None = None
    dask_cert_file: Path | None = None
    dask_key_file: Path | None = None
    dask_stall_seconds: float = Field(600, gt=0)

    # Makes all noise predictable, which voids both ε. Only `ttp_service.study` sets it.
    study_seed: int | None = Field(None, ge=0)

    def __init__(self, study_seed: int | None = None, **values: Any) -> None:
        # Always passed, so that it never comes from the environment.
        super().__init__(study_seed=study_seed, **values)  # type: ignore[call-arg]
