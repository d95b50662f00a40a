"""How a model gets from its request to ready, as lists of stages.

A worker runs a model's stages in order, until one of them has to wait or the model is finished. After a wait or a
crash it starts the list again. Each stage finds what is already stored, so that only repeats work.
"""

import hashlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from enum import Enum, auto
from functools import partial

import numpy as np

from insurer_service import compatibility
from insurer_service.models import frequency_severity, store
from insurer_service.models.agreement import Agreement, agree
from insurer_service.models.alternative import build_alternative
from insurer_service.models.attempt import Attempt
from insurer_service.models.derivation import assemble
from insurer_service.models.loading import load_areas, load_table, price_book
from insurer_service.models.preparation import prepare
from insurer_service.models.summary import summarise
from insurer_service.portfolios.book import read_book
from insurer_service.portfolios.pseudonyms import pseudonyms_of
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.records import Draft, Plan
from shared.errors import InputError, listing
from shared.heads.pricing import choose_mixing
from shared.messages import FitRequest, Manifest, Prices, in_parts
from shared.storage import jobs

# How long the TTP may hold a poll. Other models wait meanwhile.
_HOLD_SECONDS = 0.5
_PARTS_POLL_SECONDS = 0.1
_CHECKED_ROWS = 20_000
_FITTING = "The TTP is fitting the heads"


class Then(Enum):
    GO_ON = auto()
    # The stage has finished the job, or has put it back in the queue.
    STOP = auto()


Stage = Callable[[Attempt], Then]


def stages_for(plan: Plan, has_result: bool) -> list[Stage]:
    """`has_result` is whether the TTP's answer is stored already."""
    if plan.alternative:
        return [adopt_alternative]
    if plan.perils:
        # Its fits exist already: it is a repricing, a combination, or a whole premium whose two parts are ready.
        return [finish]
    if plan.spec.family == "frequency-severity":
        return [fit_severity_and_frequency]
    if has_result:
        return [confirm_receipt, finish]
    return [prepare_request, open_fit, send_request, await_fit, keep_result, confirm_receipt, finish]


def prepare_request(attempt: Attempt) -> Then:
    """Fit the insurer's own half of the model, and store the request for the TTP in parts."""
    if stored := attempt.find_draft("manifest"):
        attempt.manifest = Manifest.unpack(stored)
        return Then.GO_ON
    agreed = _agree(attempt)
    attempt.show("Transforming the factors")
    draft, request = _own_half(attempt, agreed)
    packed = request.pack(compact=agreed.features.has_residual)
    part_bytes = attempt.ttp.part_size(attempt.plan.attribute_set, len(packed))
    parts = in_parts(packed, part_bytes)
    attempt.manifest = Manifest(
        attribute_set=attempt.plan.attribute_set,
        parts=len(parts),
        sha256=hashlib.sha256(packed).hexdigest(),
        part_bytes=part_bytes,
    )
    numbered = {str(number): part for number, part in enumerate(parts)}
    attempt.store_drafts({"transform": draft.pack(), "manifest": attempt.manifest.pack(), **numbered})
    return Then.GO_ON


def open_fit(attempt: Attempt) -> Then:
    """Announce the fit to the TTP. Doing so again only asks how far the fit has got."""
    attempt.asked_at = time.monotonic()
    manifest = attempt.manifest.model_copy(update={"wait_seconds": _HOLD_SECONDS})
    attempt.state = attempt.ttp.open_fit(attempt.model, manifest)
    return Then.GO_ON


def send_request(attempt: Attempt) -> Then:
    if attempt.state.status != "receiving":
        return Then.GO_ON

    def send(number: int) -> None:
        attempt.ttp.send_part(attempt.model, number, attempt.draft(str(number)))

    attempt.show("Sending to the TTP")
    # Two at a time, so that one is sealed while the TTP stores the other.
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(send, range(attempt.manifest.parts)))
    attempt.come_back(0, progress=_FITTING)
    return Then.STOP


def await_fit(attempt: Attempt) -> Then:
    """Act on the state that `open_fit` has just polled. To wait, put the job back, and the stages start again."""
    state = attempt.state
    if state.status == "ready":
        return Then.GO_ON
    if state.status == "failed":
        # The TTP knows the design's columns by number alone.
        names = Draft.unpack(attempt.draft("transform")).transform.name_columns(state.error_columns)
        concerns = f" This concerns: {listing(names)}." if names else ""
        attempt.fail(f"{state.error}{concerns}", refused=state.refused)
    else:
        attempt.come_back(compatibility.poll_delay(attempt.manifest, attempt.asked_at), progress=_FITTING)
    return Then.STOP


def keep_result(attempt: Attempt) -> Then:
    """Fetch the heads, check them against the TTP's own prices, and store them with the insurer's half."""
    attempt.show("Fetching the tariff")
    delivery = attempt.ttp.fetch(attempt.model, attempt.state.result_parts)
    book = read_book(load_table(attempt.insurer, attempt.plan), attempt.plan.spec)
    evidence = Draft.unpack(attempt.draft("transform")).evidence(attempt.model, delivery.result, book)
    attempt.priced = PricedBook.of_fit(attempt.plan, book, evidence)
    _check_against_ttp(attempt.priced, delivery.prices)
    with attempt.job.working() as connection:
        attempt.insurer.blobs.put(connection, f"models/{attempt.model}/evidence", evidence.pack())
        # Wiping the request takes a while, and the model need not wait for it.
        jobs.enqueue(connection, attempt.model, store.TIDYING)
    return Then.GO_ON


def confirm_receipt(attempt: Attempt) -> Then:
    """Let the TTP delete the rows' prices."""
    attempt.ttp.confirm(attempt.model)
    return Then.GO_ON


def finish(attempt: Attempt) -> Then:
    """Choose the pricing distribution and the balance, summarise and audit the model, and make it ready."""
    priced = attempt.priced
    if priced is None:
        perils = attempt.plan.perils or [[attempt.model]]
        priced = price_book(attempt.insurer, attempt.model, assemble(attempt.insurer, perils))
    priced = _with_pricing(priced)
    attempt.make_ready(priced.rating, summarise(priced))
    return Then.STOP


def fit_severity_and_frequency(attempt: Attempt) -> Then:
    """Wait for the two parts of a whole premium, each a model of its own. Then come back to combine them."""
    insurer, plan = attempt.insurer, attempt.plan
    if plan.spec.audit and not frequency_severity.has_started(insurer, attempt.model):
        # The parts know nothing of the audit, so its settings are checked before the first one spends anything.
        _agree(attempt)
    unfinished = frequency_severity.unfinished_part(insurer, attempt.job, plan)
    if unfinished is None:
        combined = plan.model_copy(update={"perils": [frequency_severity.part_ids(attempt.model)]})
        attempt.come_back(0, plan=combined.model_dump(mode="json"))
        return Then.STOP
    name, part = unfinished
    if part.status == "failed":
        attempt.fail(f"In the {name} fit: {part.error}", refused=bool(part.refused))
    else:
        attempt.come_back(_PARTS_POLL_SECONDS, status="running", progress=f"The {name}: {part.progress or part.status}")
    return Then.STOP


def adopt_alternative(attempt: Attempt) -> Then:
    """Make a model of one of an audit's alternatives, which needs no fit."""
    assert attempt.plan.alternative is not None
    rating, summary = build_alternative(attempt.insurer, attempt.plan.alternative)
    attempt.make_ready(rating, summary)
    return Then.STOP


def _agree(attempt: Attempt) -> Agreement:
    spec = attempt.plan.spec
    reference = spec.audit.reference if spec.audit else None
    return agree(spec, attempt.ttp.terms(attempt.plan.attribute_set, level=reference))


def _own_half(attempt: Attempt, agreed: Agreement) -> tuple[Draft, FitRequest]:
    insurer, plan = attempt.insurer, attempt.plan
    book = read_book(load_table(insurer, plan), agreed.spec)
    severity = None
    if plan.completes and agreed.features.has_residual:
        severity = frequency_severity.severity_of(insurer, plan.completes, book)
    pseudonymise = partial(pseudonyms_of, insurer, plan.portfolio)
    is_part = plan.release_sharing is not None
    areas = load_areas(insurer, plan)
    draft, request = prepare(
        book, pseudonymise, features=agreed.features, severity=severity, is_part=is_part, areas=areas
    )
    draft.warnings.extend(agreed.warnings)
    asked = {"release_sharing": plan.release_sharing or (1, 1), "price_step": _price_step(request.design.rows)}
    return draft, request.model_copy(update=asked)


def _price_step(rows: int) -> int:
    """The TTP returns the price of every so many rows."""
    return max(rows // _CHECKED_ROWS, 1)


def _check_against_ttp(priced: PricedBook, theirs: Prices) -> None:
    """Quotes come from the insurer's copy of the tariff, so it must give the TTP's own prices."""
    evidence, sent = priced.evidence[0], np.flatnonzero(priced.book.v > 0)
    checked = compatibility.rows_priced(sent, _price_step(len(sent)), theirs)
    inputs = replace(priced.fit_inputs[0], offset=None).take(checked)
    ours = evidence.rating.mixing.fair(evidence.fitted_part.prices(inputs))
    if ours.shape != theirs.fair.shape or not np.allclose(ours, theirs.fair, 1e-8, 1e-8 * np.abs(ours).mean()):
        raise RuntimeError("the tariff does not reproduce the TTP's prices")


def _with_pricing(priced: PricedBook) -> PricedBook:
    """Apply the spec's pricing distribution and balance."""
    rating, pricing = priced.rating, priced.plan.spec.pricing
    try:
        best_estimates, shares = priced.best_estimates, np.array(rating.shares)
        mixing = choose_mixing(pricing, rating.levels, shares, best_estimates, priced.claims, priced.book.v)
    except InputError as error:
        raise InputError(f"{error} A running service keeps the fit, and reprices it without spending budget.") from None
    if mixing == rating.mixing:
        return priced
    return replace(priced, rating=rating.model_copy(update={"mixing": mixing}))
