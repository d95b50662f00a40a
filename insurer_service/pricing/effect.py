"""Whether the data show a proxy effect at all."""

from statistics import NormalDist
from typing import Any

import numpy as np

from insurer_service.pricing.draws import has_draws, sampled
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.priced import PricedBook


def proxy_effect(priced: PricedBook) -> dict[str, Any] | None:
    """A whole premium has its fits' verdicts, and a size and noise of its own."""
    effects = [evidence.result.proxy_effect for evidence in priced.evidence]
    if len(effects) == 1:
        return effects[0].model_dump() if effects[0] else None
    if not all(effects):
        return None
    found: dict[str, Any] = {"is_clear": any(effect.is_clear for effect in effects if effect)}
    if has_draws(priced) and not any(part.base_price for part in priced.rating.parts):
        drawn = sampled(priced)[1]
        moves = drawn.fair / drawn.fair.mean(axis=1)[:, None] - drawn.unaware / drawn.unaware.mean(axis=1)[:, None]
        found |= {"size": float(np.abs(moves[0]).mean()), "noise": float(np.abs(moves[1:] - moves[0]).mean())}
    return found


def changes(groups: dict[str, Any] | None) -> list[tuple[str, Interval]]:
    """Each group's, the largest first."""
    pairs = zip(groups["levels"], groups["change"], strict=True) if groups else ()
    return sorted(((level, change) for level, change in pairs if change), key=lambda item: -abs(item[1]["estimate"]))


def clear_changes(groups: dict[str, Any] | None) -> list[tuple[str, Interval]]:
    found = changes(groups)
    # Two groups' changes are one comparison. With more, one could stand out by luck, so the bar rises.
    bar = NormalDist().inv_cdf(1 - 0.025 / (len(found) if len(found) > 2 else 1)) / Z
    return [(level, c) for level, c in found if abs(c["estimate"]) > bar * (c["high"] - c["estimate"])]


def effect_is_clear(priced: PricedBook, groups: dict[str, Any] | None) -> bool | None:
    """None for an older fit that holds no test of it."""
    effects = [evidence.result.proxy_effect for evidence in priced.evidence]
    own = bool(clear_changes(groups)) if groups and groups["change_includes_fit_error"] else None
    if not all(effects):
        return own
    # A frequency and a severity are two chances of a false finding, and their effects may cancel.
    needs_own = not (priced.single and priced.single.result.estimator == "residual")
    return any(effect.is_clear for effect in effects if effect) and not (needs_own and own is False)
