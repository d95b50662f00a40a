"""Where a model is used and how its reviews went, for its report and its workbook."""

from datetime import UTC, datetime
from typing import Any

from insurer_service.party import Insurer
from insurer_service.reviews import store as reviews
from insurer_service.tariffs.history import all_states, start_of
from insurer_service.tariffs.moments import in_words


def use_of(insurer: Insurer, model: str) -> dict[str, Any]:
    with insurer.database.read() as connection:
        states = all_states(connection)
    periods = []
    for state in states:
        history = state.as_of(datetime.max.replace(tzinfo=UTC)).history
        ends = [*(in_words(start_of(later)) for later in history[1:]), None]
        periods += [
            {
                "tariff": state.name,
                "is_rollback": switch.action == "rollback",
                "start": in_words(start_of(switch)),
                "end": end,
                "asked_by": switch.person or f"token {switch.token}",
                "approved_by": switch.approved.person if switch.approved else None,
                "reason": switch.reason,
            }
            for switch, end in zip(history, ends, strict=False)
            if switch.model == model
        ]
    shown = {"id", "created_at", "as_of", "rows", "actual_over_expected", "alarms", "audit"}
    found = [review.model_dump(mode="json", include=shown) for review in reviews.describe_all(insurer, model)]
    return {"periods": periods, "reviews": found}
