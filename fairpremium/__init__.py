"""Discrimination-free insurance prices from privatized sensitive attributes.

The names in `__all__` are the whole public Python API.
"""

from fairpremium.client import AttributeSet, CustodianClient, InsurerClient, Model, Portfolio, Quotes, ServiceError
from fairpremium.notebook import Result, run
from shared import VERSION as __version__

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
    "run",
]
