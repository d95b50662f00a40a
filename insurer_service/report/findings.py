"""The report's opening sentences: how much proxy discrimination, for whom, and how sure."""

from statistics import NormalDist
from typing import Any

from insurer_service.models.summary import disagreement, no_better_than_flat
from insurer_service.pricing.intervals import Z
from shared.errors import listing

# Noise above this share of the effect's size is worth a remedy, unless it is this small a share of the price.
_COMPARABLE = 0.5
_NEGLIGIBLE = 0.0005


def percent(share: float, signed: bool = False) -> str:
    """One decimal, or two where one would show nothing."""
    return format(share, ("+" if signed else "") + (".2%" if 0 < abs(share) < 0.00995 else ".1%")).replace("-", "−")


def _changes(groups: dict[str, Any] | None) -> list[tuple[str, dict[str, float]]]:
    pairs = zip(groups["levels"], groups["change"], strict=True) if groups else ()
    return sorted(((level, change) for level, change in pairs if change), key=lambda item: -abs(item[1]["estimate"]))


def _clear_changes(groups: dict[str, Any] | None) -> list[tuple[str, dict[str, float]]]:
    changes = _changes(groups)
    # Two groups' changes are one comparison. With more, one could stand out by luck, so the bar rises.
    bar = NormalDist().inv_cdf(1 - 0.025 / (len(changes) if len(changes) > 2 else 1)) / Z
    return [(level, c) for level, c in changes if abs(c["estimate"]) > bar * (c["high"] - c["estimate"])]


def claims_effect(figures: dict[str, Any]) -> bool | None:
    """Whether the data show a proxy effect. None for an older fit that holds no test of it."""
    effect, groups = figures["proxy_effect"], figures["groups"]
    own = bool(_clear_changes(groups)) if groups and groups["change_includes_fit_error"] else None
    if effect is None:
        return own
    return bool(effect["is_clear"] and (own is not False or figures["summary"]["estimator"] == "residual"))


def _size(figures: dict[str, Any], is_clear: bool | None) -> list[str]:
    moved, effect = percent(figures["moves"]["proxy_discrimination"]), figures["proxy_effect"]
    if is_clear is not False:
        return [
            f"Removing the attribute's indirect effect moves a policy's price by {moved} of the mean price on average, "
            "at the same total premium."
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
    if len(figures["fits"]) > 1:
        return ["This is a whole premium. The reports of its fits say which groups gain, and how sure that is."]
    if not groups:
        return ["At this noise the groups are too small to tell which of them gains."]
    clear = _clear_changes(groups)
    if clear and is_clear is False:
        return []
    if not clear:
        ranges = listing(f"{_interval(change)} for “{level}”" for level, change in _changes(groups))
        return [f"No group clearly gains or loses on average: the 95% intervals of the change are {ranges}."]
    sentences = [
        f"Policyholders in the group “{level}” pay {percent(abs(change['estimate']))} "
        f"{'less' if change['estimate'] < 0 else 'more'} on average under the fair price "
        f"(95% interval {_interval(change)})."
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
    is_clear = claims_effect(figures)
    size, doubt = _size(figures, is_clear), _disagreement(figures)
    sentences = [*size, *doubt] if is_clear is False else [*doubt, *size]
    sentences += no_better_than_flat(figures["summary"])
    sentences += [*_for_whom(figures, is_clear), *_remedy(figures, is_clear)]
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
