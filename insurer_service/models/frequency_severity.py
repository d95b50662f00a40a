"""A whole premium from one spec: a frequency fit, then a severity fit, each a model of its own."""

import hashlib

from insurer_service.models import store
from insurer_service.models.store import Model
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.portfolios.book import read_book
from insurer_service.pricing.records import Plan
from shared.options import Pricing
from shared.storage.jobs import Job

NAMES = ("frequency", "severity")


def part_ids(model: str) -> list[str]:
    """Derived from the whole premium's id, so that a retry makes neither twice."""
    return [hashlib.sha256(f"{model}/{name}".encode()).hexdigest()[:32] for name in NAMES]


def _has_nil_claims(insurer: Insurer, plan: Plan) -> bool:
    book = read_book(portfolios.load(insurer, plan.portfolio), plan.spec)
    counts = read_book(book.table, _part_plans(plan)[0].spec).y
    return bool(((counts > 0) & (book.y == 0)).any())


def _with_nil_claims(plan: Plan) -> Plan:
    """The frequency counts them, so the severity must too, and a gamma cannot."""
    return plan.model_copy(update={"spec": plan.spec.model_copy(update={"family": "tweedie", "tweedie_power": 1.9})})


def _part_plans(plan: Plan) -> list[Plan]:
    spec, common = plan.spec, {"count": None, "current_premium": None, "pricing": Pricing()}
    frequency = {"family": "poisson", "response": spec.count, "response_cap": None}
    severity = {"family": "gamma", "exposure": spec.count, "exposure_unit": "years", "exposure_dates": None}
    return [
        plan.model_copy(update={"spec": spec.model_copy(update=common | own), "release_sharing": (2, to_go)})
        for own, to_go in ((frequency, 2), (severity, 1))
    ]


def unfinished_part(insurer: Insurer, job: Job, plan: Plan) -> tuple[str, Model] | None:
    """Starts the next fit if need be. They run in turn, so that the first can see that the budget covers both."""
    for name, model, own in zip(NAMES, part_ids(job.id), _part_plans(plan), strict=True):
        with insurer.database.read() as connection:
            found = store.find(connection, model)
        if found is None:
            needs_nil = name == "severity" and _has_nil_claims(insurer, plan)
            with job.working() as connection:
                found = store.insert(connection, model, _with_nil_claims(own) if needs_nil else own)
        if found.status != "ready":
            return name, found
    return None
