"""Values of an attribute that mean that the person gave no answer."""

import re
import unicodedata

import numpy as np

from shared.errors import listing, quoted
from shared.records import Floats
from shared.tables.numbers import Numbers, require_readable, try_numbers
from shared.tables.table import Table
from shared.tables.text import MISSING_MARKS, level_key
from ttp_service.custody.spec import Sensitive

_TELL = "(?:say|answer|respond|reply|disclose|state|specify|identify|self identify|share|provide|report|tell)"
_TOLD = (
    "(?:answered|applicable|ascertained|asked|available|collected|declared|disclosed|entered|given|indicated|informed"
    "|known|provided|recorded|reported|selected|set|specified|stated|supplied)"
)
# Each is matched against the whole value, in lower case, without accents or punctuation. "Other" and "None" are
# answers, and so is "Non-binary".
_PHRASES = (
    rf"(?:i )?(?:d |would )?(?:prefer|choose|chose|elect|rather)(?:s|d|red)? (?:not|to not)(?: to)?(?: {_TELL})?",
    rf"(?:i )?(?:do|does|did)(?: not|n t|nt) (?:wish|want) to {_TELL}",
    rf"(?:(?:customer|client|member|patient) )?(?:decline|refuse)[ds]?(?: to {_TELL})?",
    rf"(?:not|un) ?{_TOLD}",
    "no (?:answer|response|reply|data|information|record)|non ?response|asked but (?:unknown|not answered)",
    "(?:do not|don t|dont) know|unable to (?:obtain|answer|determine)|not sure|unsure",
    "unk|unkn|pnts|missing|blank|empty|withheld|refusal|undefined|undetermined|n a|n k|n r",
    "keine angaben?|ohne angabe|unbekannt|k a|onbekend|geen antwoord|zeg ik liever niet|okand|ukendt|ukjent",
    "inconnue?|non (?:renseignee?|communiquee?|precisee?|declaree?)|ne se prononce pas|nsp|sans reponse",
    "(?:je )?prefere ne pas (?:repondre|le dire|dire)",
    "desconocid[oa]|no (?:contesta|consta|especificad[oa]|informad[oa]|sabe)|prefiero no (?:decirlo|decir|responder)",
    "desconhecid[oa]|ignorad[oa]|nao (?:informad[oa]|declarad[oa])|prefiro nao (?:dizer|informar|responder)",
    "sconosciut[oa]|non (?:specificat[oa]|dichiarat[oa])|preferisco non (?:rispondere|dirlo)",
)
_NO_ANSWER = re.compile("|".join(_PHRASES))
_SEXES = {"m", "f", "x", "o", "male", "female"}


def _is_phrase(text: str) -> bool:
    plain = unicodedata.normalize("NFKD", text.replace("\u2019", "'")).encode("ascii", "ignore").decode()
    return _NO_ANSWER.fullmatch(" ".join(re.findall("[a-z]+", plain.lower()))) is not None


def means_no_answer(text: str) -> bool:
    """Whether it is one of the common phrases, or several of them, as in "Unknown/Declined"."""
    return _is_phrase(text) or all(map(_is_phrase, re.split(r"/|,|;| or ", text)))


def _warning(spec: Sensitive, labels: list[str]) -> str:
    return (
        f"In column {quoted(spec.column)}, {listing(map(quoted, labels), len(labels))} counts as no answer, so those "
        "people are treated as missing. If it is a group, or the noise was drawn over it, list it under `levels`."
    )


def unanswered_keys(labels: dict[str, str], levels: set[str], spec: Sensitive, warnings: list[str]) -> list[str]:
    """`labels` are the column's values by their keys, and `levels` the keys that are groups in any case."""
    listed = set(map(level_key, spec.missing))
    if kept := [quoted(label) for key, label in labels.items() if key in levels and level_key(key) in listed]:
        warnings.append(f"The set already has the level {listing(kept)}, so `missing` does not apply to it.")
    empty = [key for key in labels if key in MISSING_MARKS and key not in levels]
    if empty:
        warnings.append(
            f"In column {quoted(spec.column)}, {listing(quoted(labels[k]) for k in empty)} counts as empty."
        )
    others = [key for key in labels if key not in levels and key not in empty]
    unanswered = [key for key in others if level_key(key) in listed or means_no_answer(key)]
    # Among the sexes, U is unknown. Elsewhere it may be anything.
    answers = (set(others) | levels) - set(unanswered) - {"u"}
    if "u" in others and "u" not in unanswered and len(answers) > 1 and answers <= _SEXES:
        unanswered.append("u")
    if unanswered:
        warnings.append(_warning(spec, [labels[key] for key in unanswered]))
    return empty + unanswered


def answered_numbers(table: Table, spec: Sensitive, warnings: list[str]) -> Floats:
    """Return a numeric attribute, with NaN where there is no answer."""
    numbers, cells = try_numbers(table, spec.column), table.cells(spec.column)
    listed = set(map(level_key, spec.missing))
    candidates = (cells if listed else cells.filter(numbers.unreadable)).drop_nulls().unique().sort()
    unanswered = [text for text in candidates if level_key(text) in listed or means_no_answer(text)]
    if unanswered:
        warnings.append(f"In column {quoted(spec.column)}, {listing(map(quoted, unanswered))} counts as no answer.")
    is_unanswered = cells.is_in(unanswered).fill_null(False).to_numpy()
    values = np.where(is_unanswered, np.nan, numbers.values)
    return require_readable(table, spec.column, Numbers(values, numbers.unreadable & ~is_unanswered, ".")).values
