"""The three questions that open a report with no audit: is there a proxy effect, how large, and how sure?"""

from typing import Any

from shared.errors import percent

_QUESTIONS = ("Is there a proxy effect?", "How large is it?", "How sure are we?")
Answer = tuple[str, str]


def _of_unaware(figures: dict[str, Any]) -> list[Answer]:
    is_clear, effect = figures["effect_is_clear"], figures["proxy_effect"] or {}
    whether = {True: "Yes", False: "None that is clear", None: "Not tested"}[is_clear]
    size = "of the mean price is the mean move from the unaware to the fair price"
    sureness = {
        True: ("More than chance", "A book with no effect shows this in under 5% of cases."),
        False: ("Within chance", "A book with no effect could well show this."),
        None: ("Unknown", "This fit holds no test. Fit again with the default estimator."),
    }[is_clear]
    if "noise" in effect and figures["summary"]["estimator"] == "residual":
        sureness = (sureness[0], f"{sureness[1]} The noise in a policy's move is about {percent(effect['noise'])}.")
    if (check := figures["residual_check"]) and check["disagrees"]:
        sureness = ("In doubt", "The default estimator disagrees with this one.")
    return [
        (whether, "in a price that merely drops the attribute."),
        (percent(figures["moves"]["proxy_discrimination"]), size + (", noise included." if is_clear is False else ".")),
        sureness,
    ]


def answers(figures: dict[str, Any]) -> list[dict[str, str]]:
    found = _of_unaware(figures)
    return [
        {"question": question, "answer": answer, "detail": detail}
        for question, (answer, detail) in zip(_QUESTIONS, found, strict=True)
    ]
