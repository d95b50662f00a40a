"""Every change to a tariff. The history only ever grows, and never by an entry that is dated in the past.

    asked ──> waiting ──> scheduled ──> applied
                 │            │
                 │            └──> cancelled
                 └──> rejected, or cancelled

Without REQUIRE_APPROVAL a promotion does not wait, and without a date in the future it is not scheduled.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from insurer_service.models import store
from insurer_service.party import Insurer
from insurer_service.tariffs.check import check_promotion
from insurer_service.tariffs.editing import Editor, editing, promotion_in
from insurer_service.tariffs.history import require_known, start_of, stored_state, switch_for
from insurer_service.tariffs.moments import in_words
from insurer_service.tariffs.persons import how_to_name, named_asker, require_second_person
from insurer_service.tariffs.records import OPEN, PromotionRecord, Switch, Tariff
from shared.errors import ConflictError, InputError, quoted
from shared.storage.idempotency import reserve
from shared.storage.tokens import Caller

# A caller who sends its own "now" is a little late by the time that the request is read.
_GRACE = timedelta(seconds=60)


@dataclass(frozen=True)
class Call:
    """What every change is made with."""

    insurer: Insurer
    name: str
    caller: Caller
    reason: str | None = None
    dry_run: bool = False


def _check(call: Call, model: str, effective_from: datetime | None) -> list[str]:
    """Check the model against the one that it would replace. This takes a while, so it holds no lock."""
    moment = datetime.now(UTC)
    if effective_from:
        moment = max(moment, effective_from - timedelta(microseconds=1))
    with call.insurer.database.read() as connection:
        replaced = stored_state(connection, call.name).find_model(moment.timestamp())
    return check_promotion(call.insurer, replaced, model)


def _later_changes(editor: Editor, start: datetime) -> list[str]:
    return [
        f"Promotion {each.number} is still scheduled. It puts the model {each.model} in force from "
        f"{in_words(start_of(each))}, unless it is cancelled."
        for each in editor.state().scheduled
        if start_of(each) > start
    ]


def _waiting_notes(promotion: PromotionRecord) -> list[str]:
    notes = ["This promotion changes nothing until a second person approves it."]
    if promotion.asked.person is None:
        advice = how_to_name(promotion.asked.token)
        notes.append(f"It cannot be approved while your token names no person. {advice}")
    return notes


def _answer(editor: Editor, promotion: PromotionRecord | None, warnings: list[str]) -> Tariff:
    return editor.state().as_tariff().model_copy(update={"promotion": promotion, "warnings": warnings})


def _answer_with_check(editor: Editor, promotion: PromotionRecord, *notes: str) -> Tariff:
    warnings = [*promotion.warnings, *notes, *_later_changes(editor, promotion.effective_from or editor.now)]
    if promotion.status == "waiting":
        warnings += _waiting_notes(promotion)
    return _answer(editor, promotion, warnings)


def _require_free(editor: Editor, start: datetime | None) -> None:
    for other in editor.state().scheduled:
        if other.effective_from == start:
            raise ConflictError(
                f"Promotion {other.number} is already scheduled for {in_words(start_of(other))}. Cancel it first."
            )


def _put_into_effect(editor: Editor, promotion: PromotionRecord) -> PromotionRecord:
    """Schedule the promotion, or apply it now if it has no date in the future."""
    if promotion.effective_from and promotion.effective_from > editor.now:
        _require_free(editor, promotion.effective_from)
        promotion = promotion.model_copy(update={"status": "scheduled"})
        editor.save(promotion)
        return promotion
    promotion = promotion.model_copy(update={"status": "applied", "effective_from": editor.now})
    editor.save(promotion)
    editor.append(switch_for(promotion, editor.state().history))
    return promotion


def promote(call: Call, model: str, effective_from: datetime | None = None) -> Tariff:
    """Asking again for a promotion that is open, or for the model in force, adds nothing."""
    if effective_from and effective_from < datetime.now(UTC) - _GRACE:
        raise InputError(
            f"effective_from is {in_words(effective_from)}, but what was in force in the past cannot change. "
            "Leave it out to switch now."
        )
    warnings = _check(call, model, effective_from)
    with editing(call.insurer, call.name, dry_run=call.dry_run) as editor:
        store.require_ready(editor.connection, model)
        state = editor.state()
        start = effective_from if effective_from and effective_from > editor.now else None
        if start is None and state.find_model(editor.now.timestamp()) == model:
            return _answer(editor, None, warnings + _later_changes(editor, editor.now))
        for earlier in state.pending:
            if (earlier.model, earlier.effective_from) == (model, start):
                return _answer_with_check(editor, earlier.model_copy(update={"warnings": warnings}))
        promotion = PromotionRecord(
            name=call.name,
            number=len(state.promotions) + 1,
            model=model,
            status="waiting",
            effective_from=start,
            warnings=warnings,
            asked=editor.act(call.caller, call.reason),
        )
        if not call.insurer.settings.require_approval:
            return _answer_with_check(editor, _put_into_effect(editor, promotion))
        _require_free(editor, start)
        editor.save(promotion)
        return _answer_with_check(editor, promotion)


def _to_decide(editor: Editor, number: int, caller: Caller, *, approves: bool) -> PromotionRecord:
    promotion = editor.promotion(number)
    if promotion.status != "waiting":
        raise ConflictError(f"Promotion {number} is {promotion.status}, so it waits for no decision.")
    asked = named_asker(editor.connection, promotion.asked)
    require_second_person(asked, caller, approves=approves)
    return promotion.model_copy(update={"asked": asked})


def approve(call: Call, number: int) -> Tariff:
    """The check runs again, since another model may have come into force while the promotion waited."""
    with call.insurer.database.read() as connection:
        asked_for = promotion_in(stored_state(connection, call.name), number)
    warnings = _check(call, asked_for.model, asked_for.effective_from) if asked_for.status == "waiting" else []
    with editing(call.insurer, call.name, dry_run=call.dry_run) as editor:
        promotion = _to_decide(editor, number, call.caller, approves=True)
        notes = []
        if promotion.effective_from and promotion.effective_from <= editor.now:
            notes.append(f"Its date, {in_words(promotion.effective_from)}, has passed, so it takes effect now.")
        decided = {"approved": editor.act(call.caller, call.reason), "warnings": warnings}
        return _answer_with_check(editor, _put_into_effect(editor, promotion.model_copy(update=decided)), *notes)


def reject(call: Call, number: int) -> Tariff:
    with editing(call.insurer, call.name, dry_run=call.dry_run) as editor:
        promotion = _to_decide(editor, number, call.caller, approves=False)
        promotion = promotion.model_copy(
            update={"status": "rejected", "rejected": editor.act(call.caller, call.reason)}
        )
        editor.save(promotion)
        return _answer(editor, promotion, [])


def cancel(call: Call, number: int) -> Tariff:
    """Any actuary may cancel, since that keeps what is in force."""
    with editing(call.insurer, call.name, dry_run=call.dry_run) as editor:
        promotion = editor.promotion(number)
        if promotion.status in OPEN:
            act = editor.act(call.caller, call.reason)
            promotion = promotion.model_copy(update={"status": "cancelled", "cancelled": act})
            editor.save(promotion)
        elif promotion.status != "cancelled":
            advice = " Roll the tariff back to undo it." if promotion.status == "applied" else ""
            raise ConflictError(f"Promotion {number} is {promotion.status}, so it cannot be cancelled.{advice}")
        return _answer(editor, promotion, [])


def roll_back(call: Call, key: str | None = None) -> Tariff:
    """Undo, from now on, the last promotion that still stands. So repeated rollbacks walk further back."""
    with editing(call.insurer, call.name, dry_run=call.dry_run) as editor:
        history = require_known(editor.state()).history
        request = f"{call.name} {call.reason}" if call.reason else call.name
        _, is_new = reserve(editor.connection, "rollbacks", key, request.encode())
        if is_new:
            fallback = history[-1].fallback if history else None
            if fallback is None:
                raise ConflictError(f"The tariff {quoted(call.name)} has no earlier model to roll back to.")
            restored = history[fallback - 1]
            switch = Switch(
                version=len(history) + 1,
                model=restored.model,
                action="rollback",
                fallback=restored.fallback,
                token=call.caller.token_id,
                created_at=editor.now.timestamp(),
                effective_from=editor.now,
                person=call.caller.person,
                reason=call.reason,
            )
            editor.append(switch)
        return _answer(editor, None, _later_changes(editor, editor.now))


def with_next_change_checked(insurer: Insurer, tariff: Tariff) -> Tariff:
    """Add the warnings of the next scheduled promotion, which a change makes follow another model."""
    changed = tariff.promotion
    if changed and (changed.status in ("waiting", "rejected") or (changed.cancelled and not changed.effective_from)):
        return tariff
    replaced = tariff.model
    for each in sorted((each for each in tariff.pending if each.status == "scheduled"), key=start_of):
        if changed is None or start_of(each) > start_of(changed):
            found = check_promotion(insurer, replaced or None, each.model)
            new = [f"For promotion {each.number}: {warning}" for warning in found if warning not in each.warnings]
            return tariff.model_copy(update={"warnings": tariff.warnings + new})
        replaced = each.model
    return tariff
