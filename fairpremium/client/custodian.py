"""The custodian's client, for the TTP."""

from collections.abc import Sequence
from typing import Any, Self

from fairpremium.client.answers import AttributeSet, read_answer
from fairpremium.client.connection import Client, ConnectionFile, FilePath, Json, ServiceError, Token
from fairpremium.client.signing_in import token_for
from fairpremium.client.values import as_json
from shared.limits import INVITATIONS

_NO_PRIVATE_SETS = "The TTP runs a release without private sets, so nothing was stored. Ask its operator to upgrade it."
_NEWER_KEYS = ("missing", "edges", "names", "name_classes")
_NO_SUCH_KEY = "The TTP runs a release without the setting `{}`, so nothing was stored. Ask its operator to upgrade it."
_NO_SUCH_ROUTE = "The TTP runs a release without {}, so nothing was changed. Ask its operator to upgrade it."


def _as_list(ids: str | Sequence[str]) -> list[Any]:
    listed = [ids] if isinstance(ids, str | bytes | int) else ids
    return [each.decode() if isinstance(each, bytes) else as_json(each) for each in listed]


class CustodianClient(Client):
    """Talks to the TTP."""

    def __init__(self, url: str, token: Token, *, ca_file: FilePath, cert_file: FilePath, key_file: FilePath) -> None:
        super().__init__(url, token, ca_file, cert_file, key_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        """Connect with a connection file, as `fairpremium up`, `token issue` or `connection` writes it."""
        found = ConnectionFile(file)
        return cls(
            found.text("ttp_url"),
            token_for(found, "custodian_token"),
            ca_file=found.path("ca_file"),
            cert_file=found.path("custodian_cert_file"),
            key_file=found.path("custodian_key_file"),
        )

    def upload(self, name: str, file: FilePath | bytes, spec: Json) -> AttributeSet:
        """Create the set, or add people to it. `spec` has `id` and the keys of [sensitive]."""
        try:
            return read_answer(AttributeSet, self._upload("PUT", "attribute-sets", name, file=file, spec=spec))
        except ServiceError as error:
            # An older TTP would suggest `epsilon`, which makes no set private.
            if "unknown key 'release_epsilon'" in error.detail:
                raise ServiceError(error.status, _NO_PRIVATE_SETS) from None
            if lacking := next((key for key in _NEWER_KEYS if f"unknown key '{key}'" in error.detail), None):
                raise ServiceError(error.status, _NO_SUCH_KEY.format(lacking)) from None
            raise

    def make_private(self, name: str, release_epsilon: float, *, levels: Sequence[str] = ()) -> AttributeSet:
        """Make an exact set private, for good. `levels` are rare ones whose names may be public all the same."""
        body = {"release_epsilon": release_epsilon, "levels": [levels] if isinstance(levels, str) else list(levels)}
        return read_answer(AttributeSet, self._call("PUT", "attribute-sets", name, "privacy", json=body))

    def invite(
        self,
        name: str,
        ids: Sequence[str],
        spec: Json,
        notice: str,
        *,
        texts: Json | None = None,
        valid_days: float = 30,
        retention_days: float | None = None,
    ) -> dict[str, Any]:
        """Invite people to report their own value, and create the set if need be.

        `spec` has the keys of [sensitive], with `levels`. The answer's `invitations` have each `id` and its `link`.
        """
        listed = _as_list(ids)
        body: dict[str, Any] = {"spec": dict(spec), "notice": notice, "texts": dict(texts or {})}
        body |= {"valid_days": valid_days, "retention_days": retention_days}
        batches = [listed[start : start + INVITATIONS] for start in range(0, max(len(listed), 1), INVITATIONS)]
        answers = [self._newer_call("POST", name, "invitations", body | {"ids": batch}) for batch in batches]
        invitations = [each for answer in answers for each in answer["invitations"]]
        warnings = list(dict.fromkeys(each for answer in answers for each in answer["warnings"]))
        return answers[0] | {"invitations": invitations, "warnings": warnings}

    def retain(self, name: str, days: float) -> dict[str, Any]:
        """Erase each value of a set this many days after it was stored, and return the set's entry."""
        return self._newer_call("PUT", name, "retention", {"days": days})

    def _newer_call(self, method: str, name: str, route: str, body: Json) -> dict[str, Any]:
        try:
            return dict(self._call(method, "attribute-sets", name, route, json=body).json())
        except ServiceError as error:
            if error.detail == "There is no such route.":
                raise ServiceError(error.status, _NO_SUCH_ROUTE.format(route)) from None
            raise

    def attribute_sets(self) -> list[dict[str, Any]]:
        """List the sets, each with its budget, and with counts of the people who were invited."""
        return list(self._call("GET", "attribute-sets").json())

    def erase(self, name: str, ids: str | Sequence[str]) -> int:
        """Erase people by their ids, and return how many of them were in the set."""
        return int(self._call("POST", "attribute-sets", name, "erasures", json={"ids": _as_list(ids)}).json()["erased"])

    def delete(self, name: str) -> None:
        """Delete a whole set."""
        self._call("DELETE", "attribute-sets", name)
