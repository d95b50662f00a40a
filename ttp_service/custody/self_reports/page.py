"""The page behind a link. Its style and script are inline, so that the port needs no other route."""

import base64
import hashlib
from fractions import Fraction
from functools import cache
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from shared.tables.text import find_level
from ttp_service.custody.self_reports.notice import Notice

_STYLE, _SCRIPT, _SOURCE = (
    (files("ttp_service.custody.self_reports") / name).read_text("utf-8")
    for name in ("page.css", "answer.js", "page.html")
)
_SAID_BY_THE_SCRIPT = ("choose", "failed", "elsewhere", "thanks", "closed", "expired", "withdrawn")


def _hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


POLICY = (
    f"default-src 'none'; script-src {_hash_source(_SCRIPT)}; style-src {_hash_source(_STYLE)}; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


@cache
def _template() -> Template:
    return Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(_SOURCE)


def _filled_in(notice: Notice) -> dict[str, str]:
    keep, days = f"{100 * notice.keep_probability:.3g}", f"{notice.retention_days or 0:g}"
    texts = notice.texts.model_dump(exclude={"labels"})
    return {name: text.replace("{keep}", keep).replace("{days}", days) for name, text in texts.items()}


def render_page(notice: Notice, stage: str) -> str:
    texts = _filled_in(notice)
    own_labels = {find_level(level, notice.levels): label for level, label in notice.texts.labels.items()}
    question = {
        "levels": notice.levels,
        # A keep probability is a double above 1/64, so this product is a whole number.
        "keepBelow": str(int(Fraction(notice.keep_probability) * 2**64)),
        "texts": {name: texts[name] for name in _SAID_BY_THE_SCRIPT},
    }
    labels = [own_labels.get(position, level) for position, level in enumerate(notice.levels)]
    return _template().render(
        notice=notice, texts=texts, labels=labels, stage=stage, question=question, style=_STYLE, script=_SCRIPT
    )
