"""The one transaction in which a tariff is changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from insurer_service.models.store import MODELS_LOCK
from insurer_service.party import Insurer
from insurer_service.schema import promotions, tariff_history
from insurer_service.tariffs.history import State, require_known, start_of, stored_state
from insurer_service.tariffs.records import Act, PromotionRecord, Switch
from shared.errors import NotFoundError, quoted
from shared.storage.tokens import Caller


class Editor:
    """Holds the lock. `now` is read after the lock is taken, and is later than all of the history."""

    def __init__(self, connection: sa.Connection, name: str) -> None:
        self.connection, self.name = connection, name
        stored = stored_state(connection, name)
        self.now = datetime.now(UTC)
        if stored.history:
            # Another replica's clock may be ahead.
            self.now = max(self.now, start_of(stored.history[-1]) + timedelta(microseconds=1))
        self._store_due_promotions(stored)

    def _store_due_promotions(self, stored: State) -> None:
        current = stored.as_of(self.now)
        for switch in current.history[len(stored.history) :]:
            assert switch.promotion is not None
            self.append(switch)
            self.save(current.promotions[switch.promotion - 1])

    def state(self) -> State:
        return stored_state(self.connection, self.name)

    def promotion(self, number: int) -> PromotionRecord:
        return promotion_in(self.state(), number)

    def act(self, caller: Caller, reason: str | None) -> Act:
        return Act(token=caller.token_id, person=caller.person, at=self.now, reason=reason)

    def append(self, switch: Switch) -> None:
        values = switch.model_dump(exclude={"approved"}) | {"effective_from": start_of(switch).timestamp()}
        self.connection.execute(tariff_history.insert().values(name=self.name, **values))

    def save(self, promotion: PromotionRecord) -> None:
        start = promotion.effective_from
        values = promotion.model_dump(mode="json") | {"effective_from": start.timestamp() if start else None}
        is_same = (promotions.c.name == self.name) & (promotions.c.number == promotion.number)
        if not self.connection.execute(promotions.update().where(is_same).values(values)).rowcount:
            self.connection.execute(promotions.insert().values(values))


def promotion_in(state: State, number: int) -> PromotionRecord:
    if not 1 <= number <= len(require_known(state).promotions):
        raise NotFoundError(f"The tariff {quoted(state.name)} has no promotion {number}.")
    return state.promotions[number - 1]


@contextmanager
def editing(insurer: Insurer, name: str, *, dry_run: bool) -> Iterator[Editor]:
    """A dry run takes the very same steps, and is then rolled back."""
    with insurer.database.write(MODELS_LOCK) as connection:
        yield Editor(connection, name)
        if dry_run:
            connection.rollback()
