"""Reads a tariff.

No job switches a tariff at its scheduled time. Whoever reads it counts the promotions that are due as part of the
history, and whoever next changes it stores them there first. So every replica switches by its own clock.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import sqlalchemy as sa

from insurer_service.schema import promotions, tariff_history
from insurer_service.tariffs.moments import in_words
from insurer_service.tariffs.records import OPEN, PromotionRecord, Switch, Tariff
from shared.errors import NotFoundError, quoted


def switch_for(promotion: PromotionRecord, history: list[Switch]) -> Switch:
    """Return the entry with which a promotion follows this history."""
    last = history[-1] if history else None
    # A rollback must reach another model, also after a scheduled change that changed nothing.
    fallback = last.fallback if last and last.model == promotion.model else len(history) or None
    return Switch(
        version=len(history) + 1,
        model=promotion.model,
        action="promote",
        fallback=fallback,
        token=promotion.asked.token,
        created_at=promotion.asked.at.timestamp(),
        effective_from=promotion.effective_from,
        person=promotion.asked.person,
        reason=promotion.asked.reason,
        promotion=promotion.number,
        approved=promotion.approved,
    )


def start_of(change: Switch | PromotionRecord) -> datetime:
    """For an entry of the history, or a promotion that is scheduled."""
    assert change.effective_from is not None
    return change.effective_from


@dataclass(frozen=True)
class State:
    name: str
    history: list[Switch]
    # In the order of their numbers, which start at 1.
    promotions: list[PromotionRecord]

    @property
    def scheduled(self) -> list[PromotionRecord]:
        return sorted((each for each in self.promotions if each.status == "scheduled"), key=start_of)

    @property
    def pending(self) -> list[PromotionRecord]:
        return [each for each in self.promotions if each.status in OPEN]

    def as_of(self, now: datetime) -> "State":
        """Apply the scheduled promotions that are due."""
        history, records = list(self.history), list(self.promotions)
        for promotion in self.scheduled:
            if start_of(promotion) <= now:
                history.append(switch_for(promotion, history))
                records[promotion.number - 1] = promotion.model_copy(update={"status": "applied"})
        return replace(self, history=history, promotions=records)

    @cached_property
    def _timeline(self) -> tuple[list[float], list[str]]:
        """When each model starts, and its id."""
        changes: list[Switch | PromotionRecord] = [*self.history, *self.scheduled]
        return [start_of(each).timestamp() for each in changes], [each.model for each in changes]

    def find_model(self, seconds: float) -> str | None:
        """Return the model in force at this Unix time, as far as is decided."""
        starts, models = self._timeline
        count = bisect_right(starts, seconds)
        return models[count - 1] if count else None

    def model_at(self, seconds: float) -> str:
        if model := self.find_model(seconds):
            return model
        starts, _ = self._timeline
        if not starts:
            raise NotFoundError(f"The tariff {quoted(self.name)} has no approved model.")
        first = in_words(datetime.fromtimestamp(starts[0], UTC))
        raise NotFoundError(f"The tariff {quoted(self.name)} has no model in force before {first}.")

    def model_now(self, seconds: float) -> str:
        """What the history holds is in force already, also for a replica whose clock is behind."""
        starts, _ = self._timeline
        return self.model_at(max(seconds, starts[len(self.history) - 1]) if self.history else seconds)

    def as_tariff(self) -> Tariff:
        in_force = self.history[-1].model if self.history else ""
        return Tariff(name=self.name, model=in_force, history=self.history, pending=self.pending)


def _as_time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def stored_state(connection: sa.Connection, name: str) -> State:
    """An unknown name has an empty state."""
    query = promotions.select().where(promotions.c.name == name).order_by(promotions.c.number)
    records = [
        PromotionRecord.model_validate({**row, "effective_from": _as_time(row["effective_from"])})
        for row in connection.execute(query).mappings()
    ]
    history, start = [], 0.0
    query = tariff_history.select().where(tariff_history.c.name == name).order_by(tariff_history.c.version)
    for row in connection.execute(query).mappings():
        # Under formats 1 to 3, replicas whose clocks differed could date an entry before the one that it followed.
        start = max(start, row["effective_from"] or row["created_at"])
        approved = records[row["promotion"] - 1].approved if row["promotion"] else None
        history.append(Switch.model_validate({**row, "effective_from": _as_time(start), "approved": approved}))
    return State(name, history, records)


def require_known(state: State) -> State:
    if not (state.history or state.promotions):
        raise NotFoundError(f"There is no tariff {quoted(state.name)}.")
    return state


def current_state(connection: sa.Connection, name: str) -> State:
    return require_known(stored_state(connection, name)).as_of(datetime.now(UTC))


def all_states(connection: sa.Connection) -> list[State]:
    names = connection.scalars(sa.union(sa.select(tariff_history.c.name), sa.select(promotions.c.name))).all()
    return [current_state(connection, name) for name in sorted(names)]


def describe(connection: sa.Connection, name: str) -> Tariff:
    return current_state(connection, name).as_tariff()


def describe_all(connection: sa.Connection) -> list[Tariff]:
    """Return the tariffs that have a model in force."""
    return [state.as_tariff() for state in all_states(connection) if state.history]
