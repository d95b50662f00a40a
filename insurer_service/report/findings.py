"""The opening sentences of a report with no audit: how much proxy discrimination, for whom, and how sure."""

from typing import Any

from insurer_service.models.holdout import no_better_than_flat
from insurer_service.models.summary import disagreement
from insurer_service.pricing.effect import changes, clear_changes
from shared.errors import listing, percent

# Noise above this share of the effect's size is worth a remedy, unless it is this small a share of the price.
_COMPARABLE = 0.5
_NEGLIGIBLE = 0.0005


def _size(figures: dict[str, Any], is_clear: bool | None) -> list[str]:
    moved, effect = percent(figures["moves"]["proxy_discrimination"]), figures["proxy_effect"]
    if is_clear is not False:
        return [
            f"Removing the attribute's indirect effect from the unaware price moves a policy's price by {moved} of the "
            "mean price on average, at the same total premium."
        ]
    is_own = effect and "noise" in effect and figures["summary"]["estimator"] == "residual"
    return [
        "The proxy effect cannot be told from noise, so this book shows no clear proxy discrimination.",
        f"At the same total premium, the fair price is {moved} of the mean price from the unaware one on average"
        + (f"; noise alone would move it by about {percent(effect['noise'])}." if is_own else "."),
    ]


def _disagreement(figures: dict[str, Any]) -> list[str]:
    check, summary = figures["residual_check"], figures["summary"]
    if not (check and check["disagrees"]):
        return []
    return [disagreement(summary["estimator"], summary["heads"], check["difference"], check["expected"])]


def _interval(change: dict[str, float]) -> str:
    return f"{percent(change['low'], True)} to {percent(change['high'], True)}"


def _for_whom(figures: dict[str, Any], is_clear: bool | None) -> list[str]:
    groups = figures["groups"]
    if figures["completes"]:
        return [f"This is the frequency of a whole premium, model {figures['completes']}, whose report has the groups."]
    if len(figures["fits"]) > 1 and not groups:
        return ["This is a whole premium. The reports of its fits say which groups gain, and how sure that is."]
    if not groups:
        return ["At this noise the groups are too small to tell which of them gains."]
    clear = clear_changes(groups)
    if clear and is_clear is False:
        return []
    if not clear:
        ranges = listing(f"{_interval(change)} for “{level}”" for level, change in changes(groups))
        return [f"No group clearly gains or loses on average: the 95% intervals of the change are {ranges}."]
    sentences = [
        f"Policyholders in the group “{level}” pay {percent(abs(change['estimate']))} "
        f"{'less' if change['estimate'] < 0 else 'more'} on average under the fair price than the "
        f"unaware one (95% interval {_interval(change)})."
        for level, change in clear[:3]
    ]
    if groups["change_includes_fit_error"]:
        levels = listing(f"“{level}”" for level, _ in clear)
        return [*sentences, f"For {levels}, the change is larger than chance and the privacy noise can explain."]
    return [
        *sentences,
        "With neural heads these intervals compare the two tariffs as they are, and leave out the "
        "error of fitting them.",
    ]


def _remedy(figures: dict[str, Any], is_clear: bool | None) -> list[str]:
    effect, summary = figures["proxy_effect"], figures["summary"]
    if not effect or "noise" not in effect or effect["noise"] <= max(_COMPARABLE * effect["size"], _NEGLIGIBLE):
        return []
    helps = ["more policies", *["a higher keep probability"] * (summary["keep_probability"] < 1)]
    helps += ["a larger release ε"] * ("release_epsilon" in summary)
    size = f" ({percent(effect['noise'])} on average)" if is_clear else ""
    return [
        f"Noise moves these prices about as much as any effect does{size}. "
        f"A sharper answer needs {', or '.join(helps)}."
    ]


def findings(figures: dict[str, Any]) -> list[str]:
    is_clear = figures["effect_is_clear"]
    size, doubt = _size(figures, is_clear), _disagreement(figures)
    sentences = [*size, *doubt] if is_clear is False else [*doubt, *size]
    sentences += no_better_than_flat(figures["summary"])
    sentences += _for_whom(figures, is_clear)
    if figures["groups"] and figures["summary"].get("territory", {}).get("smoothing"):
        sentences.append(
            "The figures by group are from before the territories were smoothed, so the true changes may be larger."
        )
    sentences += _remedy(figures, is_clear)
    if figures["proxies"] and (strongest := figures["proxies"][0])["strength"] >= 0.005:
        sentences.append(
            f"The factor that tells most about the attribute is {strongest['factor']}, which explains "
            f"{percent(strongest['strength'])} of its variance."
        )
    if figures["summary"].get("noise_identified") is False:
        sentences.append(
            "The noise rate is unknown and these data cannot settle it, so the true effect may be larger "
            "or smaller than the intervals show."
        )
    return sentences
