"""The client of an actuary or a rating engine, for the insurer service."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

from fairpremium.client.answers import Model, Portfolio, read_answer
from fairpremium.client.connection import ConnectionFile, FilePath, Json, ServiceError, Token
from fairpremium.client.reviews import ReviewCalls
from fairpremium.client.signing_in import token_for
from fairpremium.client.tariffs import TariffCalls
from fairpremium.client.values import with_dates_as_text

_OUTAGE_SECONDS = 120
_HOLD_SECONDS = 0.5


class InsurerClient(TariffCalls, ReviewCalls):
    """Talks to the insurer service. With a quote token, only `quote` and `quote_tariff` are allowed."""

    def __init__(self, url: str, token: Token, *, ca_file: FilePath) -> None:
        super().__init__(url, token, ca_file)

    @classmethod
    def from_connection(cls, file: FilePath) -> Self:
        """Connect with a connection file, as `fairpremium up`, `token issue` or `connection` writes it."""
        found = ConnectionFile(file)
        return cls(
            found.text("insurer_url"), token_for(found, "actuary_token", "quote_token"), ca_file=found.path("ca_file")
        )

    def upload(
        self, file: FilePath | bytes, *, input: Json | None = None, idempotency_key: str | None = None
    ) -> Portfolio:
        """Store a file of policies, claims or areas, whole. `input` has the keys of [input]."""
        return read_answer(
            Portfolio, self._upload("POST", "portfolios", file=file, key=idempotency_key, input=input or {})
        )

    def fit(
        self,
        portfolio: str,
        attribute_set: str,
        spec: Json,
        *,
        claims: str | None = None,
        areas: str | None = None,
        idempotency_key: str | None = None,
    ) -> Model:
        """Start a fit, and return at once. `claims` and `areas` are the ids of such files, once uploaded."""
        body = {"portfolio": portfolio, "attribute_set": attribute_set, "spec": with_dates_as_text(dict(spec))}
        body |= {"claims": claims} if claims else {}
        body |= {"areas": areas} if areas else {}
        return read_answer(Model, self._call("POST", "models", key=idempotency_key, json=body))

    def budget(self, attribute_set: str, release_epsilon: float | None = None) -> dict[str, Any]:
        """Return what is left of the set's budget, and what a fit at this ε would cost."""
        asked = {} if release_epsilon is None else {"release_epsilon": release_epsilon}
        return dict(self._call("GET", "attribute-sets", attribute_set, "budget", params=asked).json())

    def reprice(self, model: str, pricing: Json) -> Model:
        """Start a model with the same fit and other pricing. It spends no budget."""
        return read_answer(Model, self._call("POST", "models", model, "repricings", json=dict(pricing)))

    def adopt(self, model: str, alternative: str) -> Model:
        """Start a new model from one of the names in the summary's `audit.alternatives`. It spends no budget."""
        return read_answer(Model, self._call("POST", "models", model, "alternatives", json={"name": alternative}))

    def combine(self, perils: Sequence[Sequence[str]], pricing: Json | None = None) -> Model:
        """Start a whole premium. Each peril is a frequency and a severity model, or one pure-premium model."""
        body = {
            "perils": [[peril] if isinstance(peril, str) else list(peril) for peril in perils],
            "pricing": dict(pricing or {}),
        }
        return read_answer(Model, self._call("POST", "premiums", json=body))

    def model(self, model: str) -> Model:
        """Return the model as it is now."""
        return read_answer(Model, self._call("GET", "models", model))

    def _model_through_outage(self, model: str, deadline: float | None) -> Model:
        """A model's job survives a restart of the service or its database, so waiting for it should too."""
        giving_up = time.monotonic() + _OUTAGE_SECONDS
        while True:
            try:
                hold = _HOLD_SECONDS if deadline is None else min(max(deadline - time.monotonic(), 0), _HOLD_SECONDS)
                return read_answer(Model, self._call("GET", "models", model, params={"wait": round(hold, 3)}))
            except ServiceError as error:
                if error.status not in (None, 429, 502, 503, 504) or time.monotonic() > giving_up:
                    raise
                if deadline is not None and time.monotonic() > deadline:
                    raise TimeoutError(f"The model's status is unknown. {error.detail}") from error
            time.sleep(0.5)

    def wait(
        self, model: str, *, timeout: float | None = None, on_progress: Callable[[Model], None] | None = None
    ) -> Model:
        """Returns the ready model. Raises ServiceError if it fails, and TimeoutError after `timeout` seconds."""
        started = asked = time.monotonic()
        while (
            found := self._model_through_outage(model, None if timeout is None else started + timeout)
        ).status != "ready":
            if found.status == "failed":
                raise ServiceError(422 if found.refused else 500, found.error or "The model failed.")
            if on_progress:
                on_progress(found)
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                raise TimeoutError(f"The model is still {found.status}. {found.progress or ''}".strip())
            # A service that holds its answer has done the waiting already.
            time.sleep(max(asked + min(0.05 + waited / 50, 2) - time.monotonic(), 0))
            asked = time.monotonic()
        return found

    def prices(self, model: str, file: FilePath | bytes | None = None, *, input: Json | None = None) -> bytes:
        """Return the prices as CSV, for the model's own portfolio or for a new file."""
        if file is None:
            return self._call("GET", "models", model, "prices").content
        return self._upload("POST", "models", model, "prices", file=file, input=input or {}).content

    def intervals(self, model: str) -> bytes:
        """Return each fair price's standard error and 95% interval, as CSV."""
        return self._call("GET", "models", model, "intervals").content

    def coefficients(self, model: str) -> bytes:
        """Return each group's coefficients and their standard errors, as CSV."""
        return self._call("GET", "models", model, "coefficients").content

    def levels(self, model: str) -> bytes:
        """Return the exposure, claims and mean prices of every level of every factor, as CSV."""
        return self._call("GET", "models", model, "levels").content

    def report(self, model: str) -> bytes:
        """Return the report, as one HTML page."""
        return self._call("GET", "models", model, "report").content

    def figures(self, model: str) -> dict[str, Any]:
        """Return every figure in the report."""
        return dict(self._call("GET", "models", model, "figures").json())

    def export(self, model: str, format: Literal["tables", "onnx", "pmml", "xlsx"]) -> bytes:
        """Return the model as a file for a rating engine, or as a workbook to file."""
        return self._call("GET", "models", model, "export", params={"format": format}).content

    def delete_model(self, model: str, *, dry_run: bool = False) -> None:
        """Delete a model with its reviews. It is refused while a tariff or another model needs it."""
        self._call("DELETE", "models", model, params={"dry_run": dry_run})
