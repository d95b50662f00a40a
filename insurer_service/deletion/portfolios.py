"""Deletes a portfolio, once its models have the few totals of it that their quotes and reviews need."""

from contextlib import suppress

import sqlalchemy as sa

from insurer_service.models.ranges import ranges_of
from insurer_service.models.ready import load_ready
from insurer_service.party import Insurer
from insurer_service.portfolios import store as portfolios
from insurer_service.reviews.store import baseline_of
from insurer_service.schema import models
from shared.errors import ProblemError


def delete_portfolio(insurer: Insurer, portfolio: str) -> None:
    with insurer.database.read() as connection:
        ready = connection.execute(sa.select(models.c.id, models.c.plan).where(models.c.status == "ready")).all()
    for model_id, plan in ready:
        if portfolio in (plan["portfolio"], plan.get("claims")):
            # A model that cannot be reviewed must not keep its portfolio from being deleted.
            with suppress(ProblemError):
                model = load_ready(insurer, model_id)
                ranges_of(insurer, model.id, model.rating)
                baseline_of(insurer, model)
    portfolios.delete(insurer, portfolio)
