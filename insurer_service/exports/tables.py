"""Rating tables: exact ones for each head, and the closest single multiplicative table."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from insurer_service.exports.linear import linear_coefficients, output_name, spellings
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Part, Rating
from insurer_service.pricing.reference_policy import prices_along
from insurer_service.transforms.base_levels import PairEffects, against_base
from insurer_service.transforms.factors import EMPTY_LABEL, BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.transforms.transform import Term, Transform
from shared.design.design import side_by_side
from shared.records import Floats
from shared.solver.families import Family, Link
from shared.solver.mixture import fit_single
from shared.tables.writer import to_csv

_TEXT, _NUMBER = pl.String(), pl.Float64()
_COLUMNS = {"factor": _TEXT, "kind": _TEXT, "level": _TEXT, "from": _NUMBER, "below": _NUMBER, "value": _NUMBER}
_SECOND_COLUMNS = {f"{name}_2": kind for name, kind in _COLUMNS.items() if name != "value"}

Row = dict[str, Any]


def _conditions(term: Term) -> Iterator[tuple[Row, int, float]]:
    """When each row applies, the code of its effect, and what that effect is multiplied by."""
    factor, empty_code = term.factor, None
    if term.labels is None:
        assert isinstance(factor, NumberFactor)
        yield {"kind": "per unit", "from": factor.reference}, 0, 1 / factor.scale
        if factor.accepts_empty and not factor.flags_empty:
            yield {"kind": "empty", "level": EMPTY_LABEL}, 0, 0
    elif isinstance(factor, LevelFactor):
        # A territory's code is also listed without its leading zeros.
        codes = spellings(factor) if factor.is_territory else factor.codes
        yield from (({"kind": "level", "level": level}, code, 1) for level, code in codes.items())
        empty_code = factor.empty_code
    elif isinstance(factor, BandFactor):
        for code, (low, high) in enumerate(zip([None, *factor.edges], [*factor.edges, None], strict=True)):
            yield {"kind": "band", "level": term.labels[code], "from": low, "below": high}, code, 1
        empty_code = factor.empty_code if factor.accepts_empty else None
    else:
        empty_code = 1
    if empty_code is not None:
        yield {"kind": "empty", "level": EMPTY_LABEL}, empty_code, 1


def _pair_rows(pair: PairEffects) -> Iterator[Row]:
    first, second = pair.sides
    for (one, row, scale), (other, column, other_scale) in product(_conditions(first), _conditions(second)):
        condition = {f"{key}_2": value for key, value in {"factor": second.name, **other}.items()}
        yield {"factor": first.name, **one, **condition, "value": pair.effects[row, column] * scale * other_scale + 0}


def rating_table(transform: Transform, coefficients: Floats, link: Link, offset: Multiplier | None) -> pl.DataFrame:
    found = against_base(transform, coefficients)
    rows: list[Row] = [{"factor": "(base)", "kind": "base", "value": float(found.base)}]
    for term, effects in (each for each in found.mains if each[0].name not in transform.controls):
        rows += [
            {"factor": term.name, **row, "value": effects[code] * scale + 0} for row, code, scale in _conditions(term)
        ]
    rows += [row for pair in found.pairs for row in _pair_rows(pair)]
    rows += [{"factor": offset.name, "kind": "offset"}] if offset else []
    frame = pl.DataFrame(rows, {**_COLUMNS, **_SECOND_COLUMNS} if found.pairs else _COLUMNS)
    return frame if link == "identity" else frame.with_columns(pl.col("value").exp())


def _common_refinement(first: Factor, second: Factor) -> Factor | None:
    """One factor with every distinction that either makes, if they are of a kind."""
    if isinstance(first, BandFactor) and isinstance(second, BandFactor):
        edges = sorted({*first.edges, *second.edges})
        return first.model_validate(dict(first.model_dump(), edges=edges, empty_code=len(edges) + first.accepts_empty))
    if isinstance(first, LevelFactor) and isinstance(second, LevelFactor) and first.codes.keys() == second.codes.keys():
        pairs: dict[object, int] = {}
        codes = {
            level: pairs.setdefault((code, second.codes[level]), len(pairs)) for level, code in first.codes.items()
        }
        empty = (
            None if first.empty_code is None else pairs.setdefault((first.empty_code, second.empty_code), len(pairs))
        )
        return first.model_validate(
            dict(first.model_dump(), labels=list(map(str, pairs)), codes=codes, empty_code=empty)
        )
    are_numbers = isinstance(first, NumberFactor) and isinstance(second, NumberFactor)
    return first if are_numbers else None


def _merged(factors: list[Factor]) -> list[Factor]:
    """Otherwise a whole premium's table would split each effect between two sets of rows."""
    merged: list[Factor] = []
    for factor in factors:
        at = next((at for at, other in enumerate(merged) if other.name == factor.name), None)
        if at is not None and (common := _common_refinement(merged[at], factor)):
            merged[at] = common
        else:
            merged.append(factor)
    return merged


def _price_empty_areas(priced: PricedBook, transform: Transform, coefficients: Floats, exposure: Floats) -> None:
    """The projection cannot see an area with no policies. Give it the tariff's own relativity to the other areas."""
    territory = next((evidence.territory for evidence in priced.evidence if evidence.territory), None)
    if territory is None:
        return
    term = transform.main_term(territory.name)
    assert isinstance(term.factor, LevelFactor)
    fair, unaware = prices_along(priced.rating, term.factor)
    logs = np.log(fair / unaware if priced.rating.adjusts_base_price else fair)
    columns = np.array(term.columns)
    is_empty = exposure[columns] == 0
    level = np.average(coefficients[columns] - logs, weights=exposure[columns])
    coefficients[columns[is_empty]] = level + logs[is_empty]


def _single_table(priced: PricedBook, fair: Floats) -> tuple[pl.DataFrame, dict[str, float]] | None:
    """The Poisson projection of the fair price or the adjustment, which keeps the total of every level."""
    v, table, parts = priced.book.v, priced.book.table, priced.rating.parts
    if (fair <= 0).any():
        return None
    offset = next((part.offset for part in parts if part.offset), None)
    if offset:
        fair, v = fair / offset.from_table(table), v * offset.from_table(table)
    mains = [Transform(factors=[factor]) for factor in _merged([f for part in parts for f in part.transform.quoted])]
    designs = [each.design(each.read(table), table.rows) for each in mains or [Transform(factors=[])]]
    design, exposed = side_by_side(designs), v > 0
    coefficients = np.eye(1, design.width) * np.log(fair.mean())
    if np.ptp(fair[exposed]) > 1e-9 * fair.mean():
        coefficients = fit_single(
            design.take(exposed), (fair * v)[exposed], v[exposed], Family("poisson"), credibility="none"
        )
    error = np.abs(np.exp(design.scores(coefficients)[0]) / fair - 1)
    transform = Transform(factors=[factor for each in mains for factor in each.factors])
    _price_empty_areas(priced, transform, coefficients[0], design.column_totals(v))
    errors = {"worst_relative_error": float(error.max()), "mean_relative_error": float(error @ v / v.sum())}
    return rating_table(transform, coefficients[0], "log", offset), errors


def _by_head(priced: PricedBook, rows_of: Callable[[Part], Floats | None]) -> pl.DataFrame:
    tables = []
    for number, part in enumerate(priced.rating.parts, 1):
        rows = rows_of(part)
        for level, coefficients in zip(priced.rating.levels, () if rows is None else rows, strict=False):
            labels = {"head": level, "peril": part.peril + 1, "part": number, "link": part.heads.link}
            table = rating_table(part.transform, coefficients, part.heads.link, part.offset)
            tables.append(table.select(*(pl.lit(value).alias(name) for name, value in labels.items()), pl.all()))
    return pl.concat(tables, how="diagonal")


def _formula(rating: Rating, output: str) -> dict[str, object]:
    if output == "adjustment" and (split := rating.parts[0].split):
        mixture = "(sum over heads of odds * head / sum over heads of odds)"
        return {output: f"scale * sum over heads of (weight * head) / {mixture} ^ power", "power": split.power}
    formula = "scale * sum over heads of (weight * sum over perils of product over parts of the part's price) + shift"
    powers = {n: part.split.power for n, part in enumerate(rating.parts, 1) if part.split}
    about: dict[str, object] = {output: formula, **({"power_by_part": powers} if powers else {})}
    if multipliers := [n for n, part in enumerate(rating.parts, 1) if part.is_multiplier]:
        about["parts_with_a_base_price_of_1"] = multipliers
    return about


def write_tables(priced: PricedBook, model: str) -> bytes:
    rating, output = priced.rating, output_name(priced.rating)
    heads = _by_head(priced, lambda part: linear_coefficients(part, "tables"))
    has_base_price = any(part.split for part in rating.parts)
    single = None
    if output == "adjustment":
        single = _single_table(priced, priced.fair / priced.unaware)
    elif not has_base_price:
        single = _single_table(priced, priced.fair)
    lacking = "a base price is no factor" if has_base_price else "some fair prices are not positive"
    about = {
        "model": model,
        **_formula(rating, output),
        "scale": rating.mixing.scale,
        "shift": rating.mixing.shift,
        "single_table": single[1] if single else f"none: {lacking}",
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("heads.csv", to_csv(heads))
        if has_base_price:
            odds = _by_head(priced, lambda part: part.split.group_logits if part.split else None)
            archive.writestr("odds.csv", to_csv(odds))
        archive.writestr(
            "weights.csv", to_csv(pl.DataFrame({"head": rating.levels, "weight": rating.mixing.distribution}))
        )
        if single:
            archive.writestr("single_table.csv", to_csv(single[0]))
        archive.writestr("about.json", json.dumps(about, indent=2))
    return buffer.getvalue()
