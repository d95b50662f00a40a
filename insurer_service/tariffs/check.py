"""The warnings of a promotion. None of them stops it: that is for whoever approves."""

from insurer_service.audit.rules import BEYOND
from insurer_service.comparison.fields import fields_added, levels_refused
from insurer_service.comparison.moves import Moves
from insurer_service.comparison.pair import pair_on_own_portfolio
from insurer_service.models.holdout import gains_only_by_chance, no_better_than_flat
from insurer_service.models.loading import price_book
from insurer_service.models.ready import ReadyModel, load_ready
from insurer_service.party import Insurer
from insurer_service.reviews.findings import audits_of
from shared.errors import NotFoundError, ProblemError, listing, percent, quoted

_LARGE_TOTAL_CHANGE = 0.05
# A move of one price that is large, and the share of the exposure from which such moves are named.
_LARGE_MOVE, _NOTABLE_SHARE = 0.2, 0.01
_PRICED_ROWS = 200_000
# Beyond this, judging a model that has no holdout would make a promotion slow.
_MOST_JUDGED_ROWS = 1_000_000


def _of_fields(old: ReadyModel, new: ReadyModel) -> list[str]:
    found = [
        f"The model needs a new field, {quoted(name)}. A quote that does not send it will be refused."
        for name in fields_added(old.rating, new.rating)
    ]
    found += [
        f"The model drops the field {quoted(name)}, which will no longer affect the price."
        for name in fields_added(new.rating, old.rating)
    ]
    return found + [
        f"In {quoted(name)}, the model would refuse levels that are priced until then: "
        f"{listing(map(quoted, levels), most=10)}."
        for name, levels in levels_refused(old.rating, new.rating).items()
    ]


def _of_moves(insurer: Insurer, old: ReadyModel, new: ReadyModel) -> list[str]:
    try:
        moves = Moves(pair_on_own_portfolio(insurer, old, new, _PRICED_ROWS))
        change, share = moves.total()["change"], moves.share_beyond(_LARGE_MOVE)
    except ProblemError as error:
        return [f"The price moves were not checked. {error}"]
    found = []
    if abs(change) > _LARGE_TOTAL_CHANGE:
        found.append(f"The total premium {'rises' if change > 0 else 'falls'} by {percent(abs(change))}.")
    if share >= _NOTABLE_SHARE:
        lowest, highest = (percent(float(each), signed=True) for each in (moves.changes.min(), moves.changes.max()))
        found.append(
            f"Prices move by more than {_LARGE_MOVE:.0%} for {percent(share)} of the exposure. The moves run from "
            f"{lowest} to {highest}."
        )
    return found


def _of_merit(insurer: Insurer, model: ReadyModel) -> list[str]:
    if model.rating.is_alternative:
        return []
    if not model.rating.fields:
        return ["This model has no rating factor, so it is no better than one flat price."]
    if "validation" in model.summary:
        return no_better_than_flat(model.summary)
    is_plain = len(model.rating.perils) == 1 and not any(part.base_price for part in model.rating.parts)
    if not is_plain or model.summary["rows"] > _MOST_JUDGED_ROWS:
        return []
    try:
        return gains_only_by_chance(price_book(insurer, model.id, model.rating))
    except NotFoundError:
        return []


def _of_audits(insurer: Insurer, model: ReadyModel) -> list[str]:
    found = []
    for audit in audits_of(insurer, model):
        if audit.verdict == BEYOND:
            scope = (
                "" if audit.is_of_own_price else " That audit is not of the model's own price, which a review audits."
            )
            found.append(f"The audit of {audit.subject} is beyond tolerance. {audit.findings[0]}{scope}")
    return found


def check_promotion(insurer: Insurer, replaced: str | None, promoted: str) -> list[str]:
    """`replaced` is the model that would be in force just before, if there is one."""
    new, found = load_ready(insurer, promoted), []
    if replaced and replaced != promoted:
        old = load_ready(insurer, replaced)
        found = _of_fields(old, new) + _of_moves(insurer, old, new)
    return found + _of_merit(insurer, new) + _of_audits(insurer, new)
