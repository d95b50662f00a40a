"""A file's columns as the reader understands them, and a starter spec."""

import json
import re
from dataclasses import dataclass

import numpy as np

from shared import limits
from shared.errors import InputError, listing
from shared.tables.dates import read_days
from shared.tables.labels import read_levels
from shared.tables.numbers import try_numbers
from shared.tables.table import InputOptions, Table

_SENSITIVE = re.compile(r"(?<![a-z])(sexe?|sexo|gender|genero|geschlecht|race|ethnic[a-z]*|religion)(?![a-z])")
_ID = re.compile(r"(^|[^a-z])id($|[^a-z])|^id|policy.?n|polnum")
_EXPOSURE = re.compile(r"expo|expp|duration")
_COUNT = re.compile(r"n.?claims|claim.?nb|num.?claims|claim.?count|^claims$|^numtp|^count")
_AMOUNT = re.compile(r"amt|amount|charges|cost|custo")
_OUTCOME = re.compile(
    r"claim|clm|amount|average|charges|cost|custo|loss|outcome|expend|^indtp|^numtp|^count[a-z]{2}$|prem|flag"
)


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    empty: int
    distinct: int
    detail: str
    whole: bool = False
    least: float = 0
    most: float = 0
    has_text: bool = False

    def matches(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(self.name.lower()))


def _is_dates(table: Table, name: str) -> bool:
    try:
        read_days(Table(table.layout, table.frame.head(50)), [name], None)
    except InputError as error:
        return "day-first" in str(error)
    return True


def _describe(table: Table, name: str) -> Column:
    cells = table.cells(name)
    empty, distinct = cells.null_count(), cells.drop_nulls().n_unique()
    numbers = try_numbers(table, name)
    if numbers.is_numeric:
        known = numbers.values[np.isfinite(numbers.values)]
        least, most, bad = float(known.min()), float(known.max()), int(numbers.unreadable.sum())
        detail = f"{least:.10g} to {most:.10g}" + (
            f"; not a number in {table.where(numbers.unreadable)}" if bad else ""
        )
        whole = bool((known % 1 == 0).all())
        return Column(
            name, "number", table.rows - len(known) - bad, len(np.unique(known)), detail, whole, least, most, bool(bad)
        )
    if distinct and _is_dates(table, name):
        return Column(name, "date", empty, distinct, listing(cells.drop_nulls().head(2)))
    if distinct > min(limits.LEVELS_PER_FACTOR, max(table.rows // 2, 20)):
        return Column(name, "text", empty, distinct, listing(cells.drop_nulls().head(2)))
    labels = read_levels(table, name, limits.LEVELS_PER_FACTOR).labels
    return Column(name, "levels", empty, len(labels), listing(labels))


def describe_columns(table: Table) -> list[Column]:
    columns = []
    for name in dict.fromkeys(table.names):
        try:
            columns.append(_describe(table, name))
        except InputError as error:
            columns.append(Column(name, "unclear", 0, 0, str(error)))
    return columns


def _family(response: Column) -> str:
    if response.whole and response.most <= 50:
        return "bernoulli" if response.most == 1 and not response.matches(_COUNT) else "poisson"
    return "gamma" if response.least > 0 else "tweedie"


def starter_spec(columns: list[Column], rows: int, options: InputOptions) -> str:
    """Guessed from the columns' names and values."""

    def first(pattern: re.Pattern[str], among: list[Column]) -> Column | None:
        return next((column for column in among if column.matches(pattern)), None)

    def setting(key: str, column: Column | None, note: str) -> str:
        return f"{key} = {json.dumps(column.name, ensure_ascii=False)}" if column else f'# {key} = ""  # {note}'

    numeric = [column for column in columns if column.kind == "number"]
    identifier = first(_ID, [column for column in columns if column.distinct > rows / 2 and not column.empty])
    exposure, response = (
        first(_EXPOSURE, numeric),
        first(_COUNT, numeric) or first(_AMOUNT, numeric) or first(_OUTCOME, numeric),
    )
    usable = [
        c for c in columns if c.kind in ("number", "levels") and c.distinct > 1 and c not in (identifier, exposure)
    ]
    outcomes = [column.name for column in usable if column.matches(_OUTCOME) and column != response]
    features = [c.name for c in usable if c != response and c.name not in outcomes and not c.matches(_SENSITIVE)]
    # Few values, some of them text, as in 2, 3, 4, 5+.
    codes = [c.name for c in usable if c.name in features and c.has_text and c.distinct <= 12]
    lines = [
        "# Guessed from the column names. Check every line.",
        setting("id", identifier, "the row number, if left out"),
        setting("response", response, "required: the claims, as a total over the exposure"),
        setting("exposure", exposure, "1, if left out"),
        *(['exposure_unit = "days"'] if exposure and exposure.whole and 300 < exposure.most < 400 else []),
        f'family = "{_family(response) if response else "poisson"}"',
        f"features = {json.dumps(features, ensure_ascii=False)}",
        *(
            [f"# Left out, as they may derive from the claims: {json.dumps(outcomes, ensure_ascii=False)}"]
            if outcomes
            else []
        ),
        f"categorical = {json.dumps(codes, ensure_ascii=False)}  # numeric codes to treat as levels",
        "\n[sensitive]",
        setting("column", first(_SENSITIVE, columns), "required"),
        "privatized = false",
        "keep_probability = 0.8",
    ]
    if given := options.model_dump(exclude_none=True):
        lines += ["\n[input]", *(f"{key} = {json.dumps(value)}" for key, value in given.items())]
    return "\n".join(lines) + "\n"
