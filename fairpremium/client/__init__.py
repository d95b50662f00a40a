"""Typed clients for services that are already running.

Start at `insurer.py` or `custodian.py`. `connection.py` has what they share: TLS, retries and errors.
"""

from fairpremium.client.answers import AttributeSet, Model, Portfolio, Quotes
from fairpremium.client.connection import ServiceError
from fairpremium.client.custodian import CustodianClient
from fairpremium.client.insurer import InsurerClient
from fairpremium.client.signing_in import sign_in, sign_out

__all__ = [
    "AttributeSet",
    "CustodianClient",
    "InsurerClient",
    "Model",
    "Portfolio",
    "Quotes",
    "ServiceError",
    "sign_in",
    "sign_out",
]
