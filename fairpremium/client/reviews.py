"""The insurer client's calls that compare models, and that review one on newer data."""

from datetime import date
from typing import Any

from fairpremium.client.connection import Client
from fairpremium.client.values import given


class ReviewCalls(Client):
    def compare(
        self,
        old: str,
        new: str,
        portfolio: str | None = None,
        *,
        claims: str | None = None,
        as_of: date | str | None = None,
    ) -> dict[str, Any]:
        """Compare two models on an uploaded portfolio. The default is the one that the new model was fitted on."""
        asked = given(old=old, new=new, portfolio=portfolio, claims=claims, as_of=as_of)
        return dict(self._call("GET", "comparisons", params=asked).json())

    def comparison_page(
        self,
        old: str,
        new: str,
        portfolio: str | None = None,
        *,
        claims: str | None = None,
        as_of: date | str | None = None,
    ) -> bytes:
        """Return the same comparison as one HTML page."""
        asked = given(old=old, new=new, portfolio=portfolio, claims=claims, as_of=as_of)
        return self._call("GET", "comparisons", "page", params=asked).content

    def review(
        self,
        model: str,
        portfolio: str,
        *,
        claims: str | None = None,
        as_of: date | str | None = None,
        attribute_set: str | None = None,
        release_epsilon: float | None = None,
        dry_run: bool = False,
        idempotency_key: str | None = None,
    ) -> dict[str, Any]:
        """Hold a model against a newer uploaded portfolio, and keep the review unless it is a dry run.

        With `attribute_set`, this also starts an audit of the model's price, which spends what `audit_cost` says.
        Pass the answer's `["audit"]["model"]` to `wait` for its result.
        """
        audit = {"attribute_set": attribute_set, "release_epsilon": release_epsilon}
        body = given(portfolio=portfolio, claims=claims, as_of=as_of, **audit)
        path = ("models", model, "reviews")
        return dict(self._call("POST", *path, key=idempotency_key, json=body, params={"dry_run": dry_run}).json())

    def audit_cost(self, model: str, attribute_set: str, release_epsilon: float | None = None) -> dict[str, Any]:
        """Return what a review with this attribute set would spend. Asking spends nothing."""
        asked = given(attribute_set=attribute_set, release_epsilon=release_epsilon)
        return dict(self._call("GET", "models", model, "audit-cost", params=asked).json())

    def reviews(self, model: str) -> list[dict[str, Any]]:
        """Return the model's reviews, with the oldest first."""
        return list(self._call("GET", "models", model, "reviews").json())

    def trend(self, model: str) -> bytes:
        """Return the model's reviews over time, as one HTML page."""
        return self._call("GET", "models", model, "trend").content
