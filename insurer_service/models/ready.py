"""A ready model with all that is stored about it, for work that does not need its own portfolio."""

from dataclasses import dataclass
from typing import Any

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Plan
from insurer_service.schema import portfolios


@dataclass(frozen=True)
class ReadyModel:
    id: str
    plan: Plan
    rating: Rating
    summary: dict[str, Any]
    # The plan of each of the rating's parts.
    part_plans: list[Plan]
    # Of the file that it was fitted on. None once that portfolio is deleted.
    portfolio_sha256: str | None
    # For an audit's alternative: the model whose audit it comes from.
    source: "ReadyModel | None"

    @property
    def fitted(self) -> "ReadyModel":
        """The model that predicts the claims. An alternative is a price, which may hold loadings."""
        return self.source or self


def load_ready(insurer: Insurer, model: str) -> ReadyModel:
    rating = store.load_rating(insurer, model)
    with insurer.database.read() as connection:
        plan = store.plan_of(connection, model)
        summary = store.describe(connection, model).summary or {}
        part_plans = [store.plan_of(connection, part.model) for part in rating.parts]
        portfolio = connection.execute(portfolios.select().where(portfolios.c.id == plan.portfolio)).first()
    source = load_ready(insurer, plan.alternative.model) if plan.alternative else None
    return ReadyModel(model, plan, rating, summary, part_plans, portfolio.sha256 if portfolio else None, source)
