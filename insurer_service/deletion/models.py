"""Deletes a model with all that it stores, unless something else needs it."""

import sqlalchemy as sa

from insurer_service.models import store
from insurer_service.models.frequency_severity import part_ids
from insurer_service.party import Insurer
from insurer_service.pricing.records import Plan
from insurer_service.schema import models, reviews
from insurer_service.tariffs.history import all_states
from shared.errors import ConflictError, listing, quoted


def _with_own_fits(connection: sa.Connection, model: str) -> list[str]:
    """List the model and the fits that were made for it: a whole premium's two parts, and its reviews' audits."""
    parts = [part for part in part_ids(model) if store.find(connection, part)]
    audits = connection.scalars(sa.select(reviews.c.audit_model).where(reviews.c.model == model)).all()
    found = [model]
    for fit in filter(None, [*parts, *audits]):
        found += _with_own_fits(connection, fit)
    return found


def _needs_of_tariffs(connection: sa.Connection, doomed: list[str]) -> list[str]:
    needs = []
    for state in all_states(connection):
        if any(switch.model in doomed for switch in state.history):
            needs.append(f"the history of the tariff {quoted(state.name)}")
        needs += [
            f"promotion {each.number} of the tariff {quoted(state.name)}"
            for each in state.pending
            if each.model in doomed
        ]
    return needs


def _needs_of_models(connection: sa.Connection, doomed: list[str]) -> list[str]:
    needs = []
    for row in connection.execute(sa.select(models.c.id, models.c.plan).where(models.c.id.not_in(doomed))):
        if not {*Plan.model_validate(row.plan).sources, *part_ids(row.id)}.isdisjoint(doomed):
            needs.append(f"the model {row.id}")
    others = sa.select(reviews.c.model).where(reviews.c.audit_model.in_(doomed), reviews.c.model.not_in(doomed))
    return needs + [f"a review of the model {model}" for model in connection.scalars(others)]


def _require_finished(connection: sa.Connection, doomed: list[str]) -> None:
    for model in doomed:
        if (status := store.describe(connection, model).status) in ("queued", "running"):
            role = "" if model == doomed[0] else ", a fit that was made for this one,"
            raise ConflictError(f"The model {model}{role} is {status}. Wait for it or cancel it, and then delete.")


def delete_model(insurer: Insurer, model: str, *, dry_run: bool = False) -> list[str]:
    """Return the ids of all the models that went."""
    with insurer.database.write(store.MODELS_LOCK) as connection:
        doomed = _with_own_fits(connection, model)
        _require_finished(connection, doomed)
        if needs := _needs_of_tariffs(connection, doomed) + _needs_of_models(connection, doomed):
            raise ConflictError(f"The model {model} cannot be deleted, since it is needed by {listing(needs)}.")
        if dry_run:
            return []
        connection.execute(reviews.delete().where(reviews.c.model.in_(doomed)))
        connection.execute(models.delete().where(models.c.id.in_(doomed)))
        for each in doomed:
            insurer.blobs.delete(connection, f"models/{each}")
    return doomed
