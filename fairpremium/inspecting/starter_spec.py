"""A first spec for a file, with the reason for each column beside it."""

import json
from dataclasses import dataclass

import numpy as np

from fairpremium.inspecting import roles
from fairpremium.inspecting.claims import ClaimsFile, guess_claims
from fairpremium.inspecting.columns import Column, describe_columns
from fairpremium.inspecting.features import Screen, holds_codes
from fairpremium.inspecting.names import TERRITORY, Guess, named
from fairpremium.inspecting.periods import Dates, guess_as_of, guess_dates
from insurer_service.spec import CLAIM_AMOUNT, CLAIM_COUNT
from shared.records import Floats
from shared.tables.table import InputOptions, Table

UNSURE = "unsure"
_ORDER = 'order = "day-first"'
_ORDER_REASON = "no date shows whether the day or the month comes first"
_ALL_CLAIMED = "nearly every row has a claim, so check that each of these is known before one"
_MANY_AREAS = 25
_AUDIT_LINES = [
    "\n# [audit]",
    "# gap_tolerance = 0.05  # the gap between groups that you accept",
    "# fixed_expense = 0.15  # the share of premium that is a flat fee, if you know it",
]


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str, is_sure: bool = True) -> str:
    text = text if is_sure else f"{UNSURE}: {text}"
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _setting(key: str, guess: Guess | None, otherwise: str | None = None) -> list[str]:
    if guess is None:
        return [f'# {key} = ""  # {otherwise}'] if otherwise else []
    settings = [f"{name} = {_toml(value)}" for name, value in guess.settings.items()]
    return [f"{key} = {_toml(guess.column.name)}  {_comment(guess.reason, guess.is_sure)}", *settings]


def _period(key: str, dates: Dates) -> str:
    keys = [f"start = {_toml(dates.start.name)}", f"end = {_toml(dates.end.name)}", *[_ORDER] * dates.needs_order]
    reason = "their names say a period" if dates.is_named else "one date follows the other, as in a period"
    reason += f"; {_ORDER_REASON}" * dates.needs_order
    return f"{key} = {{ {', '.join(keys)} }}  {_comment(reason, dates.is_named and not dates.needs_order)}"


class _Roles:
    """Each column takes the first role that it fits. `free` holds those that have none."""

    def __init__(self, columns: list[Column], rows: int, claims: ClaimsFile | None) -> None:
        self.columns, self.claims, self.free = columns, claims, list(columns)
        self.id = self._taken(roles.guess_id(self.free, rows))
        self.attribute = self._taken(roles.guess_attribute(self.free))
        self.exposure = self._taken(roles.guess_exposure(self.free))
        self.dates = guess_dates(self.free)
        if self.dates and self.exposure and not self.exposure.is_sure and self.dates.is_named:
            self.free, self.exposure = [*self.free, self.exposure.column], None
        if self.dates and (self.exposure is None or self.claim_date):
            self.free = [column for column in self.free if column not in (self.dates.start, self.dates.end)]
        self.premium = self._taken(roles.guess_premium(self.free, self.time_at_risk))
        self.year = self._taken(roles.guess_year(self.free))
        self.response = None if self.claims else self._taken(roles.guess_response(self.free))

    def _taken(self, guess: Guess | None) -> Guess | None:
        self.free = [column for column in self.free if guess is None or column is not guess.column]
        return guess

    @property
    def claim_date(self) -> Column | None:
        return self.claims.date.column if self.claims and self.claims.date else None

    @property
    def time_at_risk(self) -> Floats | None:
        if self.exposure:
            return self.exposure.column.values
        if self.dates is None:
            return None
        periods = self.dates.periods
        return np.where(periods.open_ends(periods.start.max()), np.inf, periods.years)

    @property
    def results(self) -> list[Column]:
        """The response comes first."""
        first = [self.claims.claimed] if self.claims else [self.response.column] if self.response else []
        return first + [column for column in self.free if roles.as_response(column)]


def _response_lines(found: _Roles) -> list[str]:
    if found.claims and found.claims.amount:
        reason = _comment("the claims file gives both counts and amounts")
        return [f'response = "{CLAIM_AMOUNT}"  {reason}', f'count = "{CLAIM_COUNT}"', 'family = "frequency-severity"']
    if found.claims:
        return [f'response = "{CLAIM_COUNT}"  {_comment("the claims file has no amounts")}', 'family = "poisson"']
    lines = _setting("response", found.response, f"{UNSURE}, and required: the claims, as a total over the exposure")
    return lines if found.response else [*lines, 'family = "poisson"']


def _exposure_lines(found: _Roles) -> list[str]:
    if found.exposure or found.dates is None:
        lines = _setting("exposure", found.exposure, "no column looks like time at risk, so it is 1")
    else:
        lines = [_period("exposure_dates", found.dates)]
    if found.dates is None or (found.exposure and not found.claim_date):
        return lines
    if as_of := guess_as_of(found.columns, found.dates, found.claim_date):
        return [*lines, f"as_of = {as_of.day}  {_comment(as_of.reason, as_of.is_sure)}"]
    return [*lines, "# as_of = 2024-12-31  # the extract's date, if some policies were still running then"]


def _territory_lines(features: list[Guess]) -> list[str]:
    """Name the finest feature that looks like a territory, and say what a file of areas would add."""
    columns = [
        each.column for each in features if named(each.column, TERRITORY) and each.column.distinct >= _MANY_AREAS
    ]
    if not columns:
        return []
    column = max(columns, key=lambda each: each.distinct)
    return [
        "\n[territory]",
        f"column = {_toml(column.name)}  # its name says a territory, and it has {column.distinct:,} codes",
        "# A file of areas, given as --areas FILE, would add either of these:",
        '# position = ["latitude", "longitude"]  # smooths thin territories, prices new ones, and draws maps',
        '# population = { a = "residents_a", b = "residents_b" }  # tells the TTP who lives where, for each group',
    ]


def _factor_lines(found: _Roles, features: list[Guess], left_out: list[Guess], sees_leaks: bool) -> list[str]:
    lines = []
    if (year := found.year) and year.column.distinct > 1:
        lines.append(f"controls = [{_toml(year.column.name)}]  {_comment(year.reason, year.is_sure)}")
    elif year:
        left_out.append(Guess(year.column, "it is constant"))
    codes = [each.column.name for each in features if holds_codes(each.column)]
    return [
        *lines,
        "features = [" if sees_leaks else f"features = [  {_comment(_ALL_CLAIMED, is_sure=False)}",
        *(f"    {_toml(each.column.name)},  {_comment(each.reason, each.is_sure)}" for each in features),
        "]",
        f"categorical = {_toml(codes)}  # numeric codes to treat as levels",
        *(_left_out(each) for each in left_out),
    ]


def _left_out(guess: Guess) -> str:
    return _comment(f"Left out {_toml(guess.column.name)}: {'' if guess.is_sure else f'{UNSURE}: '}{guess.reason}")


def _claims_lines(found: _Roles, claims: ClaimsFile) -> list[str]:
    key, others, period = [claims.key.column.name], claims.others, []
    if claims.date and found.dates:
        period = [_period("period", found.dates)] if found.exposure else []
    elif claims.date and found.year:
        reason = _comment("a claim belongs to the row of its calendar year", is_sure=False)
        period = [f"period = {{ year = {_toml(found.year.column.name)} }}  {reason}"]
    elif found.year and (shared := [each for each in others if each.name == found.year.column.name]):
        key, others = [*key, shared[0].name], [each for each in others if each not in shared]
    is_dated = claims.date and (found.dates or found.year)
    lines = ["\n[claims]", f"key = {_toml(key)}  {_comment(claims.key.reason, claims.key.is_sure)}"]
    lines += _setting("id", claims.id, "no column looks like a claim's number, so each row is a claim")
    lines += _setting("amount", claims.amount)
    if is_dated and claims.date:
        lines += [*_setting("date", claims.date), *period]
        lines += [f"{_ORDER}  {_comment(_ORDER_REASON, is_sure=False)}"] * claims.date.column.needs_order
    elif claims.date:
        lines.append(_left_out(Guess(claims.date.column, "the policies have no periods to pick among")))
    return lines + [_left_out(Guess(column, "it is known only after a claim")) for column in others]


def starter_spec(columns: list[Column], rows: int, options: InputOptions, claims: ClaimsFile | None = None) -> str:
    found = _Roles(columns, rows, claims)
    screen = Screen(found.columns, found.results, found.time_at_risk)
    features, left_out = screen.split(found.free)
    lines = [
        f"# Guessed from the columns' names and values. Check every line, above all those marked {UNSURE}.",
        *_setting("id", found.id, "no column looks like an id, so it is the row number"),
        *_response_lines(found),
        *_exposure_lines(found),
        *_setting("current_premium", found.premium),
        *_factor_lines(found, features, left_out, screen.sees_leaks),
        *(_AUDIT_LINES if found.premium else []),
        *_territory_lines(features),
        *(_claims_lines(found, claims) if claims else []),
        "\n[sensitive]",
        *_setting("column", found.attribute, f"{UNSURE}, and required: no column looks like a sensitive attribute"),
        "privatized = false",
        "keep_probability = 0.8  # the chance that a stored value is the true one; `fairpremium plan` helps to choose",
        "# release_epsilon = 4  # a privacy budget. Without one, an insurer that cheats can read the stored values",
    ]
    if given := options.model_dump(exclude_none=True):
        lines += ["\n[input]", *(f"{key} = {json.dumps(value)}" for key, value in given.items())]
        # Otherwise [input] would apply to the claims file too.
        lines += ["\n[claims_input]"] if claims else []
    return "\n".join(lines) + "\n"


@dataclass(frozen=True)
class Inspection:
    columns: list[Column]
    claim_columns: list[Column]
    spec: str

    @classmethod
    def of(cls, policies: Table, options: InputOptions, claims: Table | None) -> "Inspection":
        columns = describe_columns(policies)
        claim_columns = describe_columns(claims) if claims else []
        joined = guess_claims(policies, columns, claims, claim_columns) if claims else None
        return cls(columns, claim_columns, starter_spec(columns, policies.rows, options, joined))

    @property
    def doubts(self) -> int:
        """The number of lines that are marked unsure."""
        return sum(f" {UNSURE}:" in line or f" {UNSURE}," in line for line in self.spec.splitlines())
