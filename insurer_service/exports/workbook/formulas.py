"""The two sheets that price one policy exactly.

"Group tables" has the rows of the tables export, with each group's coefficient on the link scale. A formula in each
row says how often it applies to the policy: 1 or 0 for a level or a band, and the distance from the mean for a number.
"Price a policy" then sums the products, undoes the link, and averages the groups.
"""

from dataclasses import dataclass
from typing import Any

from insurer_service.exports.tables import rating_table
from insurer_service.exports.workbook.relativities import reference_policy
from insurer_service.exports.workbook.sheets import Formula, Sheet, Value, Workbook, column_letters
from insurer_service.pricing.rating import Part, Rating
from insurer_service.transforms.factors import LevelFactor
from insurer_service.transforms.multiplier import Multiplier
from shared.solver.families import LOGIT_BOUND

PRICING, TABLES = "Price a policy", "Group tables"
_CONDITION = ["factor", "kind", "level", "from", "below"]
_SECOND_CONDITION = [f"{key}_2" for key in _CONDITION]
# The fields stand in column B of the pricing sheet, below its title, its note and a header.
_FIRST_FIELD_ROW = 5
_MOST_ROWS = 1_000_000
Row = dict[str, Any]


def why_no_formulas(rating: Rating) -> str | None:
    for part in rating.parts:
        if part.is_boosted or part.heads.coefficients is None or part.transform.network:
            return "This tariff has trees or a network, so it cannot be written as tables. Its ONNX export is exact."
        if part.split and part.heads.link != "log":
            return "This tariff splits a base price without a log link, so it cannot be written as tables."
    if sum(len(_rows_of(part)) for part in rating.parts) > _MOST_ROWS:
        return "This tariff's tables have more rows than a sheet can hold."
    return None


def _rows_of(part: Part) -> list[Row]:
    """Return the part's table. Each row's `values` are every group's coefficient, and then any logits of a split."""
    vectors = [*part.heads.linear_coefficients, *(part.split.group_logits if part.split else [])]
    tables = [rating_table(part.transform, vector, "identity", None) for vector in vectors]
    values = zip(*(table["value"] for table in tables), strict=True)
    rows: dict[tuple[object, ...], Row] = {}
    for row, own in zip(tables[0].to_dicts(), values, strict=True):
        # The formulas ignore letter case, so a second spelling of a territory would count twice.
        condition = [row.get(key) for key in [*_CONDITION, *_SECOND_CONDITION]]
        key = tuple(each.lower() if isinstance(each, str) else each for each in condition)
        rows.setdefault(key, row | {"values": own})
    return list(rows.values())


@dataclass(frozen=True)
class _Layout:
    """Where things stand, for the formulas of one sheet that refer to the other."""

    rating: Rating

    @property
    def conditions(self) -> list[str]:
        has_pairs = any(part.transform.interactions for part in self.rating.parts)
        return _CONDITION + _SECOND_CONDITION * has_pairs

    def column(self, key: str) -> str:
        """The first column of the tables has the part."""
        return column_letters(1 + [*self.conditions, "applies"].index(key))

    def coefficient_column(self, number: int) -> str:
        return column_letters(2 + len(self.conditions) + number)

    def field(self, name: str) -> str:
        return f"$B${_FIRST_FIELD_ROW + list(self.rating.fields).index(name)}"


@dataclass(frozen=True)
class _Block:
    """One part's rows in the tables."""

    first: int
    last: int
    # The first and the last row of each factor's own effect.
    by_factor: dict[str, tuple[int, int]]

    def cells(self, column: str) -> str:
        return f"'{TABLES}'!${column}${self.first}:${column}${self.last}"


def _applies(layout: _Layout, row: Row, number: int, suffix: str) -> str:
    """Return the formula for one side of a row's condition."""
    kind = row[f"kind{suffix}"]
    if kind == "base":
        return "1"
    value = f"'{PRICING}'!{layout.field(row[f'factor{suffix}'])}"
    level, low, high = (f"{layout.column(key + suffix)}{number}" for key in ("level", "from", "below"))
    if kind == "level":
        # EXACT, since a look-up would take * and ? in a level for wildcards.
        return f"IF(EXACT(LOWER(TRIM({value})),LOWER({level})),1,0)"
    if kind == "empty":
        return f'IF(TRIM({value})="",1,0)'
    if kind == "per unit":
        return f"IF(ISNUMBER({value}),{value}-{low},0)"
    tests = [f"ISNUMBER({value})"]
    if row[f"from{suffix}"] is not None:
        tests.append(f"{value}>={low}")
    if row[f"below{suffix}"] is not None:
        tests.append(f"{value}<{high}")
    return f"IF(AND({','.join(tests)}),1,0)"


def _write_part(sheet: Sheet, layout: _Layout, part: Part, name: str) -> _Block:
    first, by_factor = sheet.next_row, dict[str, tuple[int, int]]()
    styles = ["label", *("number" if key.startswith(("from", "below")) else "label" for key in layout.conditions)]
    for row in _rows_of(part):
        number = sheet.next_row
        applies = _applies(layout, row, number, "")
        if row.get("kind_2"):
            applies += "*" + _applies(layout, row, number, "_2")
        else:
            by_factor[row["factor"]] = (by_factor.get(row["factor"], (number,))[0], number)
        sheet.row([name, *map(row.get, layout.conditions), Formula(applies), *row["values"]], [*styles, "number"])
    return _Block(first, sheet.next_row - 1, by_factor)


def _part_names(rating: Rating) -> list[str]:
    names = []
    for number, peril in enumerate(rating.perils, 1):
        own = ["Frequency", "Severity"] if len(peril) == 2 else ["Price"]
        names += [f"{name}, peril {number}" if len(rating.perils) > 1 else name for name in own]
    return names


def _write_tables(sheet: Sheet, layout: _Layout) -> list[_Block]:
    rating = layout.rating
    sheet.title(TABLES)
    sheet.notes(
        ["Each group's coefficients, on the scale of the link. A group's score is the sum of applies × coefficient."]
    )
    odds = [f"Log odds of {level}" for level in rating.levels if any(part.split for part in rating.parts)]
    conditions = [key.replace("_", " ").capitalize() for key in layout.conditions]
    sheet.header(["Part", *conditions, "Applies", *rating.levels, *odds], text_columns=4, freeze=True)
    return [
        _write_part(sheet, layout, part, name) for part, name in zip(rating.parts, _part_names(rating), strict=True)
    ]


def _is_valid(layout: _Layout, name: str, blocks: list[_Block]) -> str:
    """Return the formula that tells whether a quote would accept this field's value."""
    rating, value = layout.rating, layout.field(name)
    reader = rating.fields[name][0]
    if isinstance(reader, Multiplier):
        return f"AND(ISNUMBER({value}),{value}>0)"
    if not isinstance(reader, LevelFactor):
        return f'OR(ISNUMBER({value}),TRIM({value})="")' if rating.accepts(name, None) else f"ISNUMBER({value})"
    column = layout.column("applies")
    spans = [block.by_factor[name] for block in blocks if name in block.by_factor]
    matches = [f"SUM('{TABLES}'!{column}{first}:{column}{last})=1" for first, last in spans]
    return f"AND({','.join(matches)})"


def _write_fields(sheet: Sheet, layout: _Layout, blocks: list[_Block]) -> str:
    """Write the policy, and return the formula that tells whether all of it is valid."""
    reference = reference_policy(layout.rating)
    sheet.header(["Field", "Value", "Check"])
    assert sheet.next_row == _FIRST_FIELD_ROW
    for name, (reader, *_) in layout.rating.fields.items():
        check = Formula(f'IF({_is_valid(layout, name, blocks)},"ok","not in the tariff")')
        style = "text input" if isinstance(reader, LevelFactor) else "number input"
        sheet.row([name, reference.get(name, 1), check], ["label", style, "check"])
    count = len(layout.rating.fields)
    return f'COUNTIF(C{_FIRST_FIELD_ROW}:C{_FIRST_FIELD_ROW + count - 1},"ok")={count}' if count else "TRUE"


def _inverse_link(link: str, score: str) -> str:
    if link == "logit":
        return f"1/(1+EXP(-MAX(-{LOGIT_BOUND:g},MIN({LOGIT_BOUND:g},{score}))))"
    return f"EXP({score})" if link == "log" else score


class _Steps:
    """The working of the price: one row for each step, and one column for each group."""

    def __init__(self, sheet: Sheet, layout: _Layout) -> None:
        self._sheet, self._layout = sheet, layout
        self.columns = [column_letters(1 + number) for number in range(len(layout.rating.levels))]

    def add(self, label: str, formulas: list[str]) -> int:
        return self._sheet.row([label, *map(Formula, formulas)], ["label", "price"])

    def across(self, row: int) -> str:
        return f"${self.columns[0]}${row}:${self.columns[-1]}${row}"

    def _scores(self, block: _Block, first: int) -> list[str]:
        applies = block.cells(self._layout.column("applies"))
        columns = [self._layout.coefficient_column(first + number) for number in range(len(self.columns))]
        return [f"SUMPRODUCT({applies},{block.cells(column)})" for column in columns]

    def add_part(self, part: Part, block: _Block, name: str) -> int:
        """Return the row that has the part's price for each group."""
        heads = [_inverse_link(part.heads.link, score) for score in self._scores(block, 0)]
        multipliers = "".join(f"*{self._layout.field(each.name)}" for each in part.multipliers)
        if part.split is None:
            return self.add(name, [head + multipliers for head in heads])
        relativities = self.add(f"{name}: relativity", heads)
        odds = self.add(f"{name}: odds of the group", [f"EXP({score})" for score in self._scores(block, len(heads))])
        mean = f"(SUMPRODUCT({self.across(odds)},{self.across(relativities)})/SUM({self.across(odds)}))"
        divisor = f"{mean}^{part.split.power!r}"
        return self.add(name, [f"{column}{relativities}/{divisor}{multipliers}" for column in self.columns])


def _write_price(sheet: Sheet, layout: _Layout, blocks: list[_Block], is_valid: str) -> None:
    rating, steps = layout.rating, _Steps(sheet, layout)
    sheet.header(["By group", *rating.levels])
    rows = [steps.add_part(*each) for each in zip(rating.parts, blocks, _part_names(rating), strict=True)]
    best_estimates = rows[0]
    if len(rows) > 1:
        totals = [
            "+".join("*".join(f"{column}{rows[index]}" for index in peril) for peril in rating.perils)
            for column in steps.columns
        ]
        best_estimates = steps.add("Best estimate", totals)
    shares: list[Value] = ["Weight", *rating.mixing.distribution]
    weights = sheet.row(shares, ["label", "price"])
    sheet.skip()
    scale = sheet.row(["Balance: scale", rating.mixing.scale], ["label", "price"])
    shift = sheet.row(["Balance: shift", rating.mixing.shift], ["label", "price"])
    price = f"B{scale}*SUMPRODUCT({steps.across(weights)},{steps.across(best_estimates)})+B{shift}"
    sheet.row(["Fair price", Formula(f"IF({is_valid},{price},NA())")], ["result"])


def write_pricing_sheets(book: Workbook, rating: Rating) -> None:
    layout = _Layout(rating)
    pricing = book.sheet(PRICING, [32, *[18] * max(len(rating.levels), 2)])
    tables = book.sheet(TABLES, [12, *[16] * (len(layout.conditions) + 1 + 2 * len(rating.levels))])
    blocks = _write_tables(tables, layout)
    pricing.title(PRICING)
    pricing.notes(["Type a policy into the yellow cells. The fair price at the bottom is per unit of exposure."])
    _write_price(pricing, layout, blocks, _write_fields(pricing, layout, blocks))
