"""The insurer's directory, keys and database, and what it knows of its TTP."""

from contextlib import suppress
from pathlib import Path

from insurer_service.settings import InsurerSettings
from shared.errors import InputError
from shared.messages import Invitation
from shared.security.certificates import certificate_request
from shared.security.files import read_document, write_document, write_private
from shared.security.keyring import Card, from_key_on
from shared.serving.party import Party


class Insurer(Party):
    name = "insurer"
    migrations = Path(__file__).parent / "migrations"
    settings: InsurerSettings

    @property
    def invitation_file(self) -> Path:
        return self.settings.dir / "invitation.json"

    def card(self) -> Card:
        card = super().card()
        card.certificate_request = certificate_request(self.settings.dir / "client.key")
        return card

    def connect(self, invitation: Invitation) -> None:
        write_private(self.settings.dir / "ttp-ca.pem", invitation.authority)
        write_private(self.settings.dir / "client.pem", invitation.client_certificate)
        write_document(self.invitation_file, invitation)

    def invitation(self) -> Invitation:
        if not self.invitation_file.exists():
            raise InputError("This insurer has no TTP yet. Run `fairpremium insurer connect` with its invitation.")
        return read_document(self.invitation_file, Invitation)

    def trust(self, card: Card) -> None:
        if card.party != "ttp":
            raise InputError("This is an insurer's card. Give the TTP's.")
        write_document(self.invitation_file, self.invitation().model_copy(update={"card": card}))

    def retire_older_keys(self, signed_with: str) -> None:
        card = self.invitation().card
        # With a read-only directory, `trust` of the TTP's next card does the same.
        with suppress(OSError):
            self.trust(card.model_copy(update={"keys": from_key_on(card.keys, signed_with)}))
