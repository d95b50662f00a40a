"""The insurer client's calls for quotes and named tariffs."""

from collections.abc import Sequence
from datetime import date
from typing import Any

from fairpremium.client.answers import Quotes
from fairpremium.client.connection import Client, Json
from fairpremium.client.values import as_json, given


class TariffCalls(Client):
    def _quote(self, kind: str, name: str, policies: Sequence[Json], **options: object) -> Quotes:
        plain = [{key: as_json(value) for key, value in policy.items()} for policy in policies]
        body = self._call("POST", kind, name, "quotes", json=given(policies=plain, **options)).json()
        return Quotes(body["model"], body["quotes"])

    def quote(self, model: str, policies: Sequence[Json], *, explain: bool = False) -> Quotes:
        """Price some policies with a model. Each policy is a dict of its rating factors."""
        return self._quote("models", model, policies, explain=explain)

    def quote_tariff(
        self, name: str, policies: Sequence[Json], *, explain: bool = False, on: date | str | None = None
    ) -> Quotes:
        """Price some policies with the model that is in force under this name, now or `on` another date or time."""
        return self._quote("tariffs", name, policies, explain=explain, on=on)

    def promote(
        self,
        name: str,
        model: str,
        *,
        effective_from: date | str | None = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> dict[str, Any]:
        """Put a model in force under a tariff's name, now or from a date or time. A time with no zone is in UTC.

        The answer is the tariff, with the check's `warnings`. Its `promotion` says whether the change still waits.
        """
        # In the body, since an earlier release would ignore it in the query and promote the model.
        body = given(model=model, effective_from=effective_from, reason=reason, dry_run=dry_run or None)
        return dict(self._call("PUT", "tariffs", name, json=body).json())

    def _decide(self, name: str, promotion: int, decision: str, reason: str | None, dry_run: bool) -> dict[str, Any]:
        path = ("tariffs", name, "promotions", str(promotion), decision)
        return dict(self._call("POST", *path, json=given(reason=reason), params={"dry_run": dry_run}).json())

    def approve(self, name: str, promotion: int, reason: str, *, dry_run: bool = False) -> dict[str, Any]:
        """Approve, by its number, a promotion that someone else asked for. The answer has the check's `warnings`."""
        return self._decide(name, promotion, "approval", reason, dry_run)

    def reject(self, name: str, promotion: int, reason: str) -> dict[str, Any]:
        """Reject a promotion that someone else asked for."""
        return self._decide(name, promotion, "rejection", reason, dry_run=False)

    def cancel_promotion(self, name: str, promotion: int, reason: str | None = None) -> dict[str, Any]:
        """Cancel a promotion that waits for approval or for its date."""
        return self._decide(name, promotion, "cancellation", reason, dry_run=False)

    def promotions(self, name: str | None = None, *, status: str | None = None) -> list[dict[str, Any]]:
        """List the promotions of one tariff or of all. `status` keeps, say, the "waiting" or the "scheduled" ones."""
        return list(self._call("GET", "promotions", params=given(tariff=name, status=status)).json())

    def roll_back(self, name: str, *, reason: str | None = None) -> dict[str, Any]:
        """Put the tariff's previous model back in force, at once."""
        return dict(self._call("POST", "tariffs", name, "rollback", json=given(reason=reason)).json())

    def tariff(self, name: str) -> dict[str, Any]:
        """Return the model that is in force under this name, the history, and the pending promotions."""
        return dict(self._call("GET", "tariffs", name).json())
