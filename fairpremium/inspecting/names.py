"""What a column's name suggests. Each pattern is searched in the name's words, in lower case and without accents."""

import re
import unicodedata
from dataclasses import dataclass, field

from fairpremium.inspecting.columns import Column

SEX = r"(?<!es)(?<!sus)(?<!middle)(?<!wes)sex|gender|genero|geschlecht|geslacht|\b(fe)?male\b|\b(wo)?man\b"
OTHER_SENSITIVE = r"\brace\b|ethnic|religio|nationalit"
ID = r"\bid\b|^i ?d ?(pol|con|cli|cus|ent)|policy ?(n[obru]|ref|key)"
ID += r"|\bpol ?n[obru]|^(policy|contract|member|customer|client|police|vertrag)$"
ID += r"|(contract|member|customer|client) (no|nr|num|number|ref)$"
EXPOSURE = r"expo(?!rt)|expp|\bat risk\b"
TIME_INSURED = r"\b(policy|insured|car|earned|person|vehicle) (years|days|months)|(years|days|months) insured"
DURATION = r"duration|\bdur\b|\b(years?|days|months|term|duree|dauer)\b|year ?frac"
YEAR = r"year|\byr\b|\b[aucp]w?y\b|jahr|jaar|annee|\banos?\b|\banno\b|exercice|period"
# A year that describes the risk, and not the period of cover.
YEAR_OF_RISK = (
    r"birth|born|\byob\b|veh|\bcar\b|model|buil[dt]|\bbau|construct|manufact|regist|licen|purchas|geburt|since"
)
START = r"start|begin|\bfrom\b|incept|debut|\beff(ective)?\b|inicio|\bvon\b"
END = r"\bende?\b|\bto\b|until|\bexp(ir|\b)|\bfi[nm]\b|termin|cancel|ablauf|\bbis\b"
EXTRACT = r"\bas (of|at)\b|asof|extract|snapshot|valuation|stichtag"
CLAIM = r"claim|clm|sinistr|schad|siniestr|accident|\bloss|tppd|tpbi"
CLAIM_ID = r"\b(id|no|nr|num|number|ref|reference|key)$|(claim|clm)(id|no|nr|num)|^(claim|sinistre|schaden)$"
OCCURRED = r"occur|accident|loss|incident|event|surven|schad"
NUMBER_OF = r"\b(n|nb|nbr|no|num|number|count|cnt|anzahl)\b|^(n|nb|num|count)[a-z]|^claims$"
AMOUNT = r"amt|amount|charges|cost|custos?\b|cst|\bloss(es)?\b|expend|paid|incurred|montant|^ind ?tp|sever|payout"
AMOUNT += r"|betrag|aufwand|indemn"
FLAG = r"outcome|flag|target|response"
DERIVED = r"\baverage\b|\bavg\b|^count[a-z]{2}$|\bfreq(uency)?$|\blr\b"
PREMIUM = r"prem(?!ise)|\b[gn][we]p\b|\bprimes?\b|\bprimas?\b|pra?emie|pramie|beitrag|cotis|tariff?$|^(annual )?price$"
PREMIUM += r"|(policy|quoted?|technical|charged|renewal|current|base) (price|rate)"
PART_OF_PREMIUM = r"commission|\bipt\b|\btax|\bfees?\b|discount amount|instal?lment"
HISTORY = r"\b(old|past|prior|prev|previous|hist|history|free)|^old|\bnc[db]\b|bonus|no claims|last \d+ y"
# These describe the person or the cover, whatever else the name says.
DESCRIBES = r"\b(clm ?)?age\b|insur\b|\binsured\b|\bsum\b|\blimit|deduct|excess|\bcover|\b(loan|credit|mortgage)\b"
AFTER_A_CLAIM = (
    r"settl|\breport|notif|\b(lag|delay)\b|\bfault|litig|attorney|lawyer|lawsuit|injur|fraud|reserve|recover|salvage"
    r"|subrog|incident|collision|witness|adjuster|handler|repair|damage|\bcause\b|\bclosed?\b|reopen|write ?off|\btowed"
    r"|authorit|\bpayments?$"
)
AFTER_THE_PERIOD = r"\b(next|after)\b|renewed|laps|cancel|churn|^(policy )?status$"
# Money that is known when a policy is sold.
WORTH = r"val|income|salary|wage|\bsum\b|insured|limit|deduct|excess|book|price|loan|credit|dens|mile|\bkm\b|score|area"
TERRITORY = r"post(al)? ?code|^postal$|\bzip|\bplz\b|postleit|code postal|codigo postal|territor|\bzcta|\btract\b"
TERRITORY += r"|\bcounty|commune|municipal|gemeinde|gemeente|district|\bfips\b"
CODE = r"post|\bzip|\bcode\b|\bplz\b|territor|region|district|\bcounty|occupation|\bmake\b|brand"


@dataclass(frozen=True)
class Guess:
    column: Column
    reason: str
    is_sure: bool = True
    # Settings that go with it, such as the family.
    settings: dict[str, str] = field(default_factory=dict)


def _words(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", plain)).lower()


def named(column: Column, *patterns: str) -> bool:
    """Whether any of the patterns is in the column's name."""
    return any(re.search(pattern, _words(column.name)) for pattern in patterns)


def sounds_like_claims(column: Column) -> bool:
    """Whether its name says that it measures this period's claims."""
    if named(column, HISTORY, DESCRIBES, PREMIUM, PART_OF_PREMIUM):
        return False
    return named(column, CLAIM, AMOUNT, FLAG, DERIVED)
