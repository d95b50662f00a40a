"""A model's job. Each step starts from what is stored, so a crash anywhere only repeats work."""

import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from insurer_service.models import store
from insurer_service.models.agreement import Agreement, agree
from insurer_service.models.alternative import build_alternative
from insurer_service.models.derivation import assemble
from insurer_service.models.frequency_severity import has_started, part_ids, severity_of, unfinished_part
from insurer_service.models.loading import load_table, price_book
from insurer_service.models.preparation import Draft, prepare
from insurer_service.models.summary import summarise
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from insurer_service.portfolios.book import read_book
from insurer_service.portfolios.pseudonyms import pseudonyms_of
from insurer_service.pricing.priced import PricedBook, PricedRows
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Plan
from shared.errors import InputError, ProblemError, UnavailableError, listing
from shared.heads.pricing import choose_mixing
from shared.messages import Delivery, FitRequest, FitState, Manifest, Prices, in_parts
from shared.serving.logs import log
from shared.storage import jobs
from shared.storage.jobs import Job

_LONGEST_BACKOFF = 10.0
# Ends the id of the job that deletes a fitted model's draft.
_TIDYING = "/tidying"
# Other models wait meanwhile.
_HOLD_SECONDS = 0.5
_CHECKED_ROWS = 20_000


def _price_step(rows: int) -> int:
    return max(rows // _CHECKED_ROWS, 1)


def _check_against_ttp(priced: PricedBook, prices: Prices) -> None:
    """Quotes come from the insurer's copy of the tariff, so it must give the TTP's own prices."""
    evidence, sent = priced.evidence[0], np.flatnonzero(priced.book.v > 0)
    # The first release's TTP returns every row's.
    checked = sent if len(prices.fair) == len(sent) else sent[:: _price_step(len(sent))]
    inputs = replace(priced.as_fitted.inputs[0], offset=None).take(checked)
    ours = evidence.rating.mixing.fair(evidence.fitted_part.prices(inputs))
    if ours.shape != prices.fair.shape or not np.allclose(ours, prices.fair, 1e-8, 1e-8 * np.abs(ours).mean()):
        raise RuntimeError("the tariff does not reproduce the TTP's prices")


@dataclass(frozen=True)
class Steps:
    insurer: Insurer
    ttp: TtpClient

    def _show(self, job: Job, progress: str) -> None:
        with job.working() as connection:
            store.update(connection, job.id, status="running", progress=progress)
        log("model step", job=job.id, step=progress)

    def _draft(self, job: Job, name: str) -> bytes:
        with self.insurer.database.read() as connection:
            return self.insurer.blobs.get(connection, f"models/{job.id}/draft/{name}")

    def _own_half(self, plan: Plan, agreed: Agreement) -> tuple[Draft, FitRequest]:
        book = read_book(load_table(self.insurer, plan), agreed.spec)
        pseudonyms = partial(pseudonyms_of, self.insurer, plan.portfolio)
        severity = severity_of(self.insurer, plan.completes, book) if plan.completes and agreed.has_residual else None
        is_part = plan.release_sharing is not None
        offered = {"for_residual": agreed.has_residual, "audits_groups": agreed.audits_groups}
        return prepare(book, pseudonyms, severity=severity, is_part=is_part, **offered)

    def _agree(self, plan: Plan) -> Agreement:
        reference = plan.spec.audit.reference if plan.spec.audit else None
        return agree(plan.spec, self.ttp.terms(plan.attribute_set, level=reference))

    def _prepare(self, job: Job, plan: Plan) -> Manifest:
        agreed = self._agree(plan)
        self._show(job, "Transforming the factors")
        draft, request = self._own_half(plan, agreed)
        draft.warnings.extend(agreed.warnings)
        asked = {"release_sharing": plan.release_sharing or (1, 1), "price_step": _price_step(request.design.rows)}
        packed = request.model_copy(update=asked).pack(compact=agreed.has_residual)
        size = self.ttp.part_size(plan.attribute_set, len(packed))
        parts = in_parts(packed, size)
        manifest = Manifest(
            attribute_set=plan.attribute_set,
            parts=len(parts),
            sha256=hashlib.sha256(packed).hexdigest(),
            part_bytes=size,
        )
        stored: dict[str, bytes | memoryview] = {
            "transform": draft.pack(),
            "manifest": manifest.pack(),
            **{str(n): part for n, part in enumerate(parts)},
        }
        with job.working() as connection:
            for name, content in stored.items():
                self.insurer.blobs.put(connection, f"models/{job.id}/draft/{name}", content)
        return manifest

    def _keep(self, job: Job, plan: Plan, delivery: Delivery) -> PricedBook:
        book = read_book(load_table(self.insurer, plan), plan.spec)
        evidence = Draft.unpack(self._draft(job, "transform")).evidence(job.id, delivery.result, book)
        rows = PricedRows(evidence.rating, book.table, evidence.rating.read(book.table))
        priced = PricedBook(plan, book, rows, [evidence], book.y, claims_are_estimated=False)
        _check_against_ttp(priced, delivery.prices)
        with job.working() as connection:
            self.insurer.blobs.put(connection, f"models/{job.id}/evidence", evidence.pack())
            # Wiping the rows takes a while, and the model need not wait for it.
            jobs.enqueue(connection, job.id + _TIDYING)
        return priced

    def _finish(self, job: Job, priced: PricedBook) -> None:
        rating, pricing = priced.rating, priced.plan.spec.pricing
        try:
            best_estimates, shares = priced.rows.best_estimates, np.array(rating.shares)
            mixing = choose_mixing(pricing, rating.levels, shares, best_estimates, priced.claims, priced.book.v)
        except InputError as error:
            raise InputError(
                f"{error} A running service keeps the fit, and reprices it without spending budget."
            ) from None
        if mixing != rating.mixing:
            rating = rating.model_copy(update={"mixing": mixing})
            priced = replace(priced, rows=replace(priced.rows, rating=rating))
        self._store(job, rating, summarise(priced))

    def _store(self, job: Job, rating: Rating, summary: dict[str, Any]) -> None:
        with job.finished() as connection:
            self.insurer.blobs.put(connection, f"models/{job.id}/rating", rating.pack())
            store.update(connection, job.id, status="ready", progress=None, summary=summary)
        log("model ready", job=job.id)

    def _fail(self, job: Job, error: str, *, refused: bool) -> None:
        with job.finished() as connection:
            store.fail(self.insurer, connection, job.id, error, refused=refused)
        log("model failed", job=job.id, refused=refused)

    def _relay_failure(self, job: Job, state: FitState) -> None:
        names = Draft.unpack(self._draft(job, "transform")).transform.name_columns(state.error_columns)
        self._fail(
            job, f"{state.error}" + (f" This concerns: {listing(names)}." if names else ""), refused=state.refused
        )

    def _await_parts(self, job: Job, plan: Plan) -> None:
        if plan.spec.audit and not has_started(self.insurer, job.id):
            # The parts know nothing of the audit, so its settings are checked before the first one spends anything.
            self._agree(plan)
        if (unfinished := unfinished_part(self.insurer, job, plan)) is None:
            whole = plan.model_copy(update={"perils": [part_ids(job.id)]})
            with job.postponed(0) as connection:
                store.update(connection, job.id, plan=whole.model_dump(mode="json"))
            return
        name, part = unfinished
        if part.status == "failed":
            self._fail(job, f"In the {name} fit: {part.error}", refused=bool(part.refused))
            return
        with job.postponed(0.1) as connection:
            store.update(connection, job.id, status="running", progress=f"The {name}: {part.progress or part.status}")

    def _advance(self, job: Job) -> None:
        with self.insurer.database.read() as connection:
            plan = store.plan_of(connection, job.id)
            drafted = self.insurer.blobs.find(connection, f"models/{job.id}/draft/manifest")
            fetched = store.find_evidence(self.insurer, connection, job.id) is not None
        if plan.alternative:
            self._store(job, *build_alternative(self.insurer, plan.alternative))
            return
        if plan.perils or fetched:
            if fetched:
                self.ttp.confirm(job.id)
            self._finish(job, price_book(self.insurer, job.id, assemble(self.insurer, plan.perils or [[job.id]])))
            return
        if plan.spec.count:
            self._await_parts(job, plan)
            return
        manifest = Manifest.unpack(drafted) if drafted else self._prepare(job, plan)
        asked = time.monotonic()
        state = self.ttp.open_fit(job.id, manifest.model_copy(update={"wait_seconds": _HOLD_SECONDS}))
        if state.status == "failed":
            self._relay_failure(job, state)
        elif state.status == "ready":
            self._show(job, "Fetching the tariff")
            priced = self._keep(job, plan, self.ttp.fetch(job.id, state.result_parts))
            self.ttp.confirm(job.id)
            self._finish(job, priced)
        else:
            if not (is_fitting := state.status != "receiving"):
                self._show(job, "Sending to the TTP")
                # Two at a time, so that one is sealed while the TTP stores the other.
                with ThreadPoolExecutor(2) as pool:
                    list(
                        pool.map(
                            lambda n: self.ttp.send_part(job.id, n, self._draft(job, str(n))), range(manifest.parts)
                        )
                    )
            # The first release's TTP does not hold its answer.
            with job.postponed(max(asked + 0.1 * manifest.parts**0.5 - time.monotonic(), 0) * is_fitting) as connection:
                store.update(connection, job.id, progress="The TTP is fitting the heads")

    def _withdraw(self, job: Job) -> None:
        try:
            self.ttp.withdraw(job.id.removesuffix(store.WITHDRAWAL))
        except UnavailableError:
            with job.postponed(_LONGEST_BACKOFF, waits=job.waits + 1):
                return
        except ProblemError:
            log("withdrawal refused", job=job.id)
        with job.finished():
            pass

    def step(self, job: Job) -> None:
        if job.id.endswith(store.WITHDRAWAL):
            self._withdraw(job)
            return
        if job.id.endswith(_TIDYING):
            with job.finished() as connection:
                self.insurer.blobs.delete(connection, f"models/{job.id.removesuffix(_TIDYING)}/draft")
            return
        try:
            self._advance(job)
        except UnavailableError as error:
            delay = min(0.25 * 2 ** min(job.waits, 10), _LONGEST_BACKOFF)
            retry = time.strftime("%H:%M:%S UTC", time.gmtime(time.time() + delay))
            with job.postponed(delay, waits=job.waits + 1) as connection:
                store.update(connection, job.id, progress=f"Waiting for the TTP: {error} Next try at {retry}.")
            log("waiting for the TTP", "warning", job=job.id, waits=job.waits + 1)
        except ProblemError as error:
            self._fail(job, str(error), refused=True)

    def give_up(self, job: Job, reason: str) -> None:
        self._fail(job, reason, refused=False)
