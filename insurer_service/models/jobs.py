"""The insurer worker's three kinds of job. Each has the id of the model that it is about."""

import time
from dataclasses import dataclass

from insurer_service.models import store
from insurer_service.models.attempt import Attempt, fail_model
from insurer_service.models.stages import Then, stages_for
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from shared.errors import ProblemError, UnavailableError
from shared.serving.logs import log
from shared.storage.jobs import FIT, Job

_SHORTEST_BACKOFF, _LONGEST_BACKOFF = 0.25, 10.0


@dataclass(frozen=True)
class ModelJobs:
    insurer: Insurer
    ttp: TtpClient

    def step(self, job: Job) -> None:
        """Do as much of the job as can be done without waiting."""
        by_kind = {FIT: self._fit, store.WITHDRAWAL: self._withdraw, store.TIDYING: self._tidy}
        by_kind[job.kind](job)

    def give_up(self, job: Job, reason: str) -> None:
        if job.kind == FIT:
            fail_model(self.insurer, job, reason, refused=False)
        else:
            job.finish()

    def _fit(self, job: Job) -> None:
        try:
            self._run_stages(job)
        except UnavailableError as error:
            self._wait_for_ttp(job, error)
        except ProblemError as error:
            fail_model(self.insurer, job, str(error), refused=True)

    def _run_stages(self, job: Job) -> None:
        with self.insurer.database.read() as connection:
            plan = store.plan_of(connection, job.id)
            has_result = store.find_evidence(self.insurer, connection, job.id) is not None
        attempt = Attempt(self.insurer, self.ttp, job, plan)
        for stage in stages_for(plan, has_result):
            if stage(attempt) is Then.STOP:
                return

    def _wait_for_ttp(self, job: Job, error: UnavailableError) -> None:
        delay = min(_SHORTEST_BACKOFF * 2 ** min(job.waits, 10), _LONGEST_BACKOFF)
        next_try = time.strftime("%H:%M:%S UTC", time.gmtime(time.time() + delay))
        with job.postponed(delay, waits=job.waits + 1) as connection:
            store.update(connection, job.id, progress=f"Waiting for the TTP: {error} Next try at {next_try}.")
        log("waiting for the TTP", "warning", job=job.id, waits=job.waits + 1)

    def _withdraw(self, job: Job) -> None:
        """Tell the TTP to drop the rows of a model that has failed or was cancelled."""
        try:
            self.ttp.withdraw(job.id)
        except UnavailableError:
            with job.postponed(_LONGEST_BACKOFF, waits=job.waits + 1):
                return
        except ProblemError:
            log("withdrawal refused", job=job.id)
        job.finish()

    def _tidy(self, job: Job) -> None:
        """Delete the stored request of a model whose fit has ended."""
        with job.finished() as connection:
            self.insurer.blobs.delete(connection, f"models/{job.id}/draft")
