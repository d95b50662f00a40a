"""Discrimination-free insurance prices from privatized sensitive attributes.

The names in `__all__` are the whole public Python API. `cli/` is the command line, `client/` talks to running services,
and `study/` does a whole job on one machine.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fairpremium.old_paths import NEW_NAMES
from shared import VERSION as __version__
from shared.moved import keep_importable

keep_importable(NEW_NAMES)

if TYPE_CHECKING:
    from fairpremium.client import (
        AttributeSet,
        CustodianClient,
        InsurerClient,
        Model,
        Portfolio,
        Quotes,
        ServiceError,
        sign_in,
        sign_out,
    )
    from fairpremium.study.notebook import Result, inspect, run
else:

    def __getattr__(name: str) -> object:
        """Imported on first use, so that the command line starts quickly."""
        if name == "client":
            return import_module("fairpremium.client")
        if name not in __all__:
            raise AttributeError(f"module 'fairpremium' has no attribute {name!r}")
        return getattr(
            import_module(
                "fairpremium.study.notebook" if name in ("Result", "inspect", "run") else "fairpremium.client"
            ),
            name,
        )

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AttributeSet",
    "CustodianClient",
    "InsurerClient",
    "Model",
    "Portfolio",
    "Quotes",
    "Result",
    "ServiceError",
    "__version__",
    "inspect",
    "run",
    "sign_in",
    "sign_out",
]
