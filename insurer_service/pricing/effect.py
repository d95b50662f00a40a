"""Whether the data show a proxy effect at all."""

from statistics import NormalDist
from typing import Any

import numpy as np

from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE, has_draws, sampled
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook


def proxy_effect(priced: PricedBook) -> dict[str, Any] | None:
    """Return the proxy effect's size, its noise and whether it is clear, or None if some fit has no test of it.

    A whole premium takes its fits' verdicts, and has a size and noise of its own.
    """
    effects = [evidence.result.proxy_effect for evidence in priced.evidence]
    if len(effects) == 1:
        return effects[0].model_dump() if effects[0] else None
    if not all(effects):
        return None
    found: dict[str, Any] = {"is_clear": any(effect.is_clear for effect in effects if effect)}
    if has_draws(priced) and not any(part.base_price for part in priced.rating.parts):
        drawn = sampled(priced).drawn
        fair = drawn.fair / drawn.fair.mean(axis=1)[:, None]
        unaware = drawn.unaware / drawn.unaware.mean(axis=1)[:, None]
        moves = fair - unaware
        found["size"] = float(np.abs(moves[ESTIMATE]).mean())
        found["noise"] = float(np.abs(moves[EACH_DRAW] - moves[ESTIMATE]).mean())
    return found


def changes(groups: dict[str, Any] | None) -> list[tuple[str, Interval]]:
    """Return each group's change from the figures by group, the largest first."""
    if not groups:
        return []
    pairs = zip(groups["levels"], groups["change"], strict=True)
    measured = {level: interval for level, interval in pairs if interval}
    largest_first = sorted(measured, key=lambda level: -abs(measured[level]["estimate"]))
    return [(level, measured[level]) for level in largest_first]


def clear_changes(groups: dict[str, Any] | None) -> list[tuple[str, Interval]]:
    """Return the changes that are significant at 5% together, the largest first."""
    measured = changes(groups)
    # Two groups' changes are one comparison. With more, one could stand out by luck, so the margins widen.
    comparisons = len(measured) if len(measured) > 2 else 1
    widening = NormalDist().inv_cdf(1 - 0.025 / comparisons) / Z
    clear = []
    for level, interval in measured:
        margin = interval["high"] - interval["estimate"]
        if abs(interval["estimate"]) > widening * margin:
            clear.append((level, interval))
    return clear


def effect_is_clear(priced: PricedBook, groups: dict[str, Any] | None) -> bool | None:
    """Return whether the data show a proxy effect, or None for an older fit that holds no test of it."""
    effects = [evidence.result.proxy_effect for evidence in priced.evidence]
    some_group_moves = None
    if groups and groups["change_includes_fit_error"]:
        some_group_moves = bool(clear_changes(groups))
    if not all(effects):
        return some_group_moves
    # A frequency and a severity are two chances of a false finding, and their effects may cancel.
    is_one_residual_fit = priced.single and priced.single.result.estimator == "residual"
    if not is_one_residual_fit and some_group_moves is False:
        return False
    return any(effect.is_clear for effect in effects if effect)
