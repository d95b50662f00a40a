"""The audit as it goes into a model's summary."""

from typing import Any

import numpy as np

from insurer_service.audit.measures import Measures
from insurer_service.audit.sizes import share_of_variance, size_interval
from insurer_service.pricing.draws import has_draws
from insurer_service.pricing.effect import effect_is_clear
from insurer_service.pricing.groups import Groups, Interval, intervals
from insurer_service.pricing.priced import PricedBook
from shared.errors import percent, quoted

DEFAULT_TOLERANCE = 0.02
WITHIN, BEYOND, UNDECIDED = "within tolerance", "beyond tolerance", "not enough data"


def why_no_audit(priced: PricedBook) -> str | None:
    """For a spec that names a price to audit."""
    charged = priced.book.current_premium()
    if not has_draws(priced):
        return "The premium charged today is not audited: that needs the residual estimator, at both services."
    if not (priced.has_group_figures and priced.evidence[0].result.group_model):
        return "The price is not audited: fit the whole premium from one spec, as frequency-severity or tweedie."
    if charged is not None and charged @ priced.book.v <= 0:
        return "The premium charged today is not audited, since its total is not above zero."
    return None


def _no_more_than(effect: Interval, vulnerability: Interval) -> Interval:
    """Where the claims show nothing to proxy, the price's likeness to the vulnerability is a likeness to noise."""
    return {
        "estimate": min(effect["estimate"], vulnerability["estimate"]),
        "low": 0,
        "high": min(effect["high"], vulnerability["high"]),
    }


def _verdict(effect: Interval | None, tolerance: float) -> str:
    if effect is None or effect["low"] <= tolerance <= effect["high"]:
        return UNDECIDED
    return BEYOND if effect["low"] > tolerance else WITHIN


def _finding(price: str, verdict: str, effect: Interval | None, tolerance: float) -> str:
    subject, limit = f"the proxy effect in {quoted(price)}", f"the tolerance of {100 * tolerance:g}%"
    opening = f"There is not enough data to tell whether {subject} is within {limit}"
    if verdict != UNDECIDED:
        opening = f"T{subject[1:]} is {'within' if verdict == WITHIN else 'beyond'} {limit}"
    if effect is None:
        return f"{opening}."
    low, high = percent(effect["low"]), percent(effect["high"])
    return f"{opening}: it is {percent(effect['estimate'])} of the mean price (95% interval {low} to {high})."


def _by_group(groups: Groups, name: str) -> tuple[dict[str, Any], Interval | None]:
    """The figures, and the demographic unfairness."""
    means, change = groups.premiums[name][0], groups.change_from(name)
    figures = {
        "levels": groups.levels,
        "loss_ratio": intervals(groups.means[..., 1] / means),
        "commercial_loading": intervals(1 / (1 + change) - 1),
        "change": intervals(change),
    }
    spread = size_interval((means - groups.overall(means)) * np.sqrt(groups.weights), np.ones(len(groups.seen)))
    return figures, share_of_variance(spread, groups.variance(name))


@np.errstate(all="ignore")
def audit(priced: PricedBook) -> dict[str, Any]:
    spec, groups, measures = priced.plan.spec, Groups.of(priced), Measures(priced)
    price, tolerance = (
        str(spec.current_premium or spec.base_price),
        spec.audit.tolerance if spec.audit else DEFAULT_TOLERANCE,
    )
    effect, vulnerability = measures.proxy_effect(), measures.vulnerability()
    # The fit's own test sees main effects alone.
    is_clear = effect_is_clear(priced, groups.figures() if groups else None) or vulnerability["low"] > tolerance / 2
    if effect and not is_clear:
        effect = _no_more_than(effect, vulnerability)
    by_group, unfairness = (
        _by_group(groups, "current" if spec.current_premium else "unaware") if groups else (None, None)
    )
    verdict = _verdict(effect, tolerance)
    return {
        "price": price,
        "tolerance": tolerance,
        "verdict": verdict,
        "finding": _finding(price, verdict, effect, tolerance),
        "proxy_effect": effect,
        "claims_show_a_proxy": is_clear,
        "proxy_vulnerability": vulnerability,
        "commercial_loading": measures.commercial_loading(),
        "proxy_discrimination": measures.proxy_discrimination(),
        "demographic_unfairness": unfairness,
        "groups": by_group,
        "carriers": measures.carriers() if is_clear else None,
    }
