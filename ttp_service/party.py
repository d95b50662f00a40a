"""The TTP's directory, keys and database."""

from pathlib import Path

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from shared.serving.party import Party
from ttp_service.settings import TtpSettings


class Ttp(Party):
    name = "ttp"
    migrations = Path(__file__).parent / "migrations"
    settings: TtpSettings

    def secret(self, purpose: str) -> bytes:
        """A key for one purpose, which survives rotation."""
        return HKDF(SHA256(), 32, salt=None, info=purpose.encode()).derive(self.keys.load().root)
