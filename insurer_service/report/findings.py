"""The report's opening sentences: how much proxy discrimination, for whom, and how sure."""

from statistics import NormalDist
from typing import Any

from insurer_service.pricing.intervals import Z
from shared.errors import listing


def percent(share: float, signed: bool = False) -> str:
    """One decimal, or two where one would show nothing."""
    return format(share, ("+" if signed else "") + (".2%" if 0 < abs(share) < 0.00995 else ".1%")).replace("-", "−")


def _for_whom(groups: dict[str, Any]) -> list[str]:
    changes = [(level, change) for level, change in zip(groups["levels"], groups["change"], strict=True) if change]
    changes.sort(key=lambda item: -abs(item[1]["estimate"]))
    sentences = [
        f"Policyholders in the group “{level}” pay {percent(abs(change['estimate']))} "
        f"{'less' if change['estimate'] < 0 else 'more'} on average under the fair price "
        f"(95% interval {percent(change['low'], True)} to {percent(change['high'], True)})."
        for level, change in changes[:3]
    ]
    # Two groups' changes are one comparison. With more, one could stand out by luck, so the bar rises.
    bar = NormalDist().inv_cdf(1 - 0.025 / (len(changes) if len(changes) > 2 else 1)) / Z
    clear = [f"“{level}”" for level, c in changes if abs(c["estimate"]) > bar * (c["high"] - c["estimate"])]
    if not groups["change_includes_fit_error"]:
        sentences.append(
            "With neural heads these intervals compare the two tariffs as they are, and leave out the "
            "error of fitting them."
        )
    elif clear:
        sentences.append(f"For {listing(clear)}, the change is larger than chance and the privacy noise can explain.")
    else:
        sentences.append(
            "Taken together, these changes are within what chance and the privacy noise can explain, so "
            "this book shows no clear proxy discrimination."
        )
    return sentences


def findings(figures: dict[str, Any]) -> list[str]:
    sentences = [
        "Removing the attribute's indirect effect moves a policy's price by "
        f"{percent(figures['moves']['proxy_discrimination'])} of the mean price on average, at the same total premium."
    ]
    if figures["groups"]:
        sentences += _for_whom(figures["groups"])
    elif len(figures["fits"]) > 1:
        sentences.append(
            "This is a whole premium. The reports of its fits say which groups gain, and how sure that is."
        )
    else:
        sentences.append("At this noise the groups are too small to tell which of them gains.")
    if figures["proxies"] and (strongest := figures["proxies"][0])["strength"] >= 0.005:
        sentences.append(
            f"The strongest proxy is {strongest['factor']}, which explains "
            f"{percent(strongest['strength'])} of the attribute's variance."
        )
    if figures["summary"].get("noise_identified") is False:
        sentences.append(
            "The noise rate is unknown and these data cannot settle it, so the true effect may be larger "
            "or smaller than the intervals show."
        )
    return sentences
