"""A whole premium from one spec: a severity fit, then a frequency fit, each a model of its own."""

import hashlib

from insurer_service.models import store
from insurer_service.models.loading import load_table
from insurer_service.models.preparation import Severity
from insurer_service.models.store import Model
from insurer_service.party import Insurer
from insurer_service.portfolios.book import Book, read_book
from insurer_service.pricing.records import Plan
from insurer_service.transforms.learning import control_references
from shared.options import Pricing
from shared.storage.jobs import Job

NAMES = ("frequency", "severity")


def part_ids(model: str) -> list[str]:
    """Derived from the whole premium's id, so that a retry makes neither twice."""
    return [hashlib.sha256(f"{model}/{name}".encode()).hexdigest()[:32] for name in NAMES]


def _with(plan: Plan, spec: dict[str, object], **changes: object) -> Plan:
    return plan.model_copy(update={"spec": plan.spec.model_copy(update=spec), **changes})


def _part_plans(insurer: Insurer, model: str, plan: Plan) -> dict[str, Plan]:
    spec, table = plan.spec, load_table(insurer, plan)
    common: dict[str, object] = {"count": None, "current_premium": None, "audit": None, "pricing": Pricing()}
    frequency = common | {"family": "poisson", "response": spec.count, "response_cap": None}
    severity = common | {"family": "gamma", "exposure": spec.count, "exposure_unit": "years", "offset": None}
    severity |= {"exposure_dates": None}
    if spec.claims and spec.claims.date:
        severity |= {"claims": spec.claims.model_copy(update={"period": spec.claim_periods})}
    else:
        severity |= {"as_of": None}
    whole, counts = read_book(table, spec), read_book(table, spec.model_copy(update=frequency))
    whole.exposure.require_ends()
    # Both fits must price the controls at one level, which the frequency's exposure chooses.
    references = dict(spec.transform.reference) | control_references(counts)
    for own in (frequency, severity):
        own["transform"] = spec.transform.model_copy(update={"reference": references})
    if ((counts.y > 0) & (whole.y == 0)).any():
        # The frequency counts nil claims, so the severity must too, and a gamma cannot.
        severity |= {"family": "tweedie", "tweedie_power": 1.9}
    return {
        "severity": _with(plan, severity, release_sharing=(2, 2)),
        "frequency": _with(plan, frequency, release_sharing=(2, 1), completes=model),
    }


def has_started(insurer: Insurer, model: str) -> bool:
    with insurer.database.read() as connection:
        return any(store.find(connection, part) for part in part_ids(model))


def unfinished_part(insurer: Insurer, job: Job, plan: Plan) -> tuple[str, Model] | None:
    """Starts the next fit if need be. The frequency comes last, since its figures by group take in the severity."""
    for name, model in reversed(list(zip(NAMES, part_ids(job.id), strict=True))):
        with insurer.database.read() as connection:
            found = store.find(connection, model)
        if found is None:
            own = _part_plans(insurer, job.id, plan)[name]
            with job.working() as connection:
                found = store.insert(connection, model, own)
        if found.status != "ready":
            return name, found
    return None


def severity_of(insurer: Insurer, model: str, counts: Book) -> Severity:
    with insurer.database.read() as connection:
        spec, evidence = (
            store.plan_of(connection, model).spec,
            store.load_evidence(insurer, connection, part_ids(model)[1]),
        )
    return Severity(evidence.fitted_part.as_multiplier(), read_book(counts.table, spec))
