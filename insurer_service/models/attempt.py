"""One run through a model's stages: what they share, and the ways in which they record progress."""

from collections.abc import Mapping
from typing import Any

from insurer_service.models import store
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Plan
from shared.messages import FitState, Manifest
from shared.serving.logs import log
from shared.storage.jobs import Job


def fail_model(insurer: Insurer, job: Job, error: str, *, refused: bool) -> None:
    """`refused` is true if the request was at fault, and false if a service was."""
    with job.finished() as connection:
        store.fail(insurer, connection, job.id, error, refused=refused)
    log("model failed", job=job.id, refused=refused)


class Attempt:
    # Set by `prepare_request`.
    manifest: Manifest
    # Set by `open_fit`: the TTP's answer, and when it was asked, on the monotonic clock.
    state: FitState
    asked_at: float
    # Set by `keep_result`, so that `finish` need not read the book again.
    priced: PricedBook | None = None

    def __init__(self, insurer: Insurer, ttp: TtpClient, job: Job, plan: Plan) -> None:
        self.insurer, self.ttp, self.job, self.plan = insurer, ttp, job, plan
        self.model = job.id

    def _draft_name(self, name: str) -> str:
        return f"models/{self.model}/draft/{name}"

    def find_draft(self, name: str) -> bytes | None:
        with self.insurer.database.read() as connection:
            return self.insurer.blobs.find(connection, self._draft_name(name))

    def draft(self, name: str) -> bytes:
        with self.insurer.database.read() as connection:
            return self.insurer.blobs.get(connection, self._draft_name(name))

    def store_drafts(self, contents: Mapping[str, bytes | memoryview]) -> None:
        """Store them all or none. They are deleted once the fit has ended."""
        with self.job.working() as connection:
            for name, content in contents.items():
                self.insurer.blobs.put(connection, self._draft_name(name), content)

    def show(self, progress: str) -> None:
        with self.job.working() as connection:
            store.update(connection, self.model, status="running", progress=progress)
        log("model step", job=self.model, step=progress)

    def come_back(self, seconds: float, **changes: object) -> None:
        """Put the job back in the queue, with these changes to the model's row."""
        with self.job.postponed(seconds) as connection:
            store.update(connection, self.model, **changes)

    def make_ready(self, rating: Rating, summary: dict[str, Any]) -> None:
        with self.job.finished() as connection:
            self.insurer.blobs.put(connection, f"models/{self.model}/rating", rating.pack())
            store.update(connection, self.model, status="ready", progress=None, summary=summary)
        log("model ready", job=self.model)

    def fail(self, error: str, *, refused: bool) -> None:
        fail_model(self.insurer, self.job, error, refused=refused)
