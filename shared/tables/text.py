"""When two spellings are the same header or the same level."""

import re
import unicodedata
from collections.abc import Callable, Collection

from shared.tables.single_precision import LONGEST_TYPED, as_meant

_DECIMAL = re.compile(r"(-?\d+)[.,](\d*?)0*")
# Export tools write these for an empty cell. `None` is left out: it is often a real level.
MISSING_MARKS = ["na", "n/a", "#n/a", "nan", "null", "<na>", "\\n", ".", "-", "?"]


def _plain(text: str) -> str:
    """Ignores letter case, spacing and Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


def _is_digits(text: str) -> bool:
    """Most codes are, and a territory has tens of thousands, so they skip the slower steps."""
    return text.isascii() and text.isdecimal()


def fold(name: str) -> str:
    """For headers: `Policy Id` is also `policy_id`."""
    return _plain(name.replace("_", " "))


def level_key(text: str) -> str:
    """As `_plain`, and 2, 2.0 and 2,0 are one level. Leading zeros count."""
    if _is_digits(text):
        return text
    key = _plain(text)
    number = _DECIMAL.fullmatch(key)
    # 1,000 may well be a thousand, so it stays apart from 1.
    if number is None or re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", key):
        return key
    if not number[2]:
        return number[1]
    key = f"{number[1]}.{number[2]}"
    if len(key) > LONGEST_TYPED and (meant := as_meant(float(key))) != float(key):
        return repr(meant)
    return key


def code_key(text: str) -> str:
    """As `level_key`, but 1.1 and 1.10 are two codes."""
    if _is_digits(text):
        return text
    key, number = level_key(text), _DECIMAL.fullmatch(_plain(text))
    return number[0].replace(",", ".") if number and "." in key and number[0].endswith("0") else key


def area_key(text: str) -> str:
    """As `code_key`, but 01234 is also the 1234 that a spreadsheet makes of it."""
    key = code_key(text)
    return key.lstrip("0") or "0" if key.isdecimal() else key


def key_for(texts: Collection[str]) -> Callable[[str], str]:
    """Trailing zeros count among levels that differ by nothing else."""
    return code_key if len(set(map(code_key, texts))) > len(set(map(level_key, texts))) else level_key


def find_level(text: str, levels: list[str]) -> int | None:
    """Return the position of the level that `text` spells, in any letter case."""
    key = key_for(levels)
    return next((position for position, level in enumerate(levels) if key(level) == key(text)), None)
