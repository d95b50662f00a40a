"""The spellings under which a typed name may be in a table. Tables hold capital letters alone, with no spaces."""

import re
import unicodedata

from ttp_service.names.spec import Part

# Letters that have no decomposition into a plain letter and an accent.
_PLAIN = str.maketrans({"Ø": "O", "Ł": "L", "Đ": "D", "Ð": "D", "Æ": "AE", "Œ": "OE", "Þ": "TH", "ẞ": "SS"})
_APOSTROPHES = re.compile("['’‘`´ʼʻ]")
_NICKNAME = re.compile(r'\(.*?\)|".*?"|“.*?”')
_WORD = re.compile(r"[^\W_]+")
_SUFFIXES = {"JR", "JNR", "SR", "SNR", "II", "III", "IV", "2ND", "3RD", "4TH", "ESQ", "MD", "PHD", "DDS", "CPA"}
_TITLES = {"MR", "MRS", "MS", "MISS", "MX", "DR", "REV", "PROF"}
_PARTICLES = {
    *("DE", "LA", "DEL", "LOS", "LAS", "DA", "DAS", "DO", "DOS", "DI", "DELLA", "DU", "LE"),
    *("VAN", "VON", "DER", "DEN", "TER", "AL", "EL", "BIN", "BEN", "ST", "SAN", "MC", "MAC"),
}
_LEGAL_FORMS = {"INC", "INCORPORATED", "LLC", "LLP", "LTD", "CORP", "CORPORATION", "GMBH", "PLC", "PLLC"}
# Some of these are surnames too, so they mark a company only beside another word.
_OF_COMPANIES = {
    *("COMPANY", "CO", "LP", "LIMITED", "TRUST", "ESTATE", "HOLDINGS", "ENTERPRISES", "ASSOCIATES", "PARTNERS"),
    *("SERVICES", "GROUP", "INDUSTRIES", "ASSOCIATION", "FOUNDATION", "LEASING", "MOTORS", "TRUCKING", "SONS"),
}
_NO_NAME = {"UNKNOWN", "NONE", "TBD", "REDACTED", "NOTGIVEN", "NOTPROVIDED", "NONAME", "FNU", "LNU"}
# Even alone, these are no name.
SPECIAL_WORDS = sorted(_NO_NAME | _LEGAL_FORMS | _TITLES)


def _words(text: str) -> list[str]:
    decomposed = unicodedata.normalize("NFKD", _APOSTROPHES.sub("", text)).upper().translate(_PLAIN)
    plain = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return _WORD.findall(_NICKNAME.sub(" ", plain))


def table_key(text: str) -> str:
    """Return how a table holds this name."""
    return "".join(_words(text))


def is_company(text: str) -> bool:
    # With its full stops gone, L.L.C. is one word.
    words = _words(text.replace(".", ""))
    return "&" in text or bool(_LEGAL_FORMS.intersection(words) or _OF_COMPANIES.intersection(words[1:]))


def spellings(text: str, part: Part) -> list[str]:
    """Return the keys to try, in order. There are none for an initial alone, or for a word such as "unknown".

    First comes the whole name as one word. Then come the parts of a double name, each with its particles and without.
    """
    words = _words(text)
    if "".join(words) in _NO_NAME or ("/" in text and len("".join(words)) <= 2):
        return []
    if part == "first":
        words = [word for word in words if word not in _TITLES]
    words = words[:1] + [word for word in words[1:] if word not in _SUFFIXES]
    keys, particles = [], ""
    for position, word in enumerate(words):
        is_particle = word in _PARTICLES and part == "surname" and position < len(words) - 1
        if is_particle or (word == "O" and part == "surname"):
            particles += word
        elif len(word) > 1:
            keys += [particles + word, word]
            particles = ""
    whole = "".join(word for word in words if len(word) > 1 or (word == "O" and part == "surname"))
    return list(dict.fromkeys([whole, *keys])) if keys else []
