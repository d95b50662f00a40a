"""Rating tables: exact ones for each head, and the closest single multiplicative table."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from insurer_service.exports.linear import linear_coefficients, output_name
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Part, Rating
from insurer_service.transforms.factors import EMPTY_LABEL, BandFactor, LevelFactor, NumberFactor
from insurer_service.transforms.transform import Term, Transform
from shared.modelling.design import side_by_side
from shared.modelling.families import Family, Link
from shared.modelling.mixture import fit_single
from shared.records import Floats
from shared.tables.writer import to_csv

_TEXT, _NUMBER = pl.String(), pl.Float64()
_COLUMNS = {"factor": _TEXT, "kind": _TEXT, "level": _TEXT, "from": _NUMBER, "below": _NUMBER, "value": _NUMBER}
Row = dict[str, Any]


def _term_rows(term: Term, effects: Floats) -> Iterator[Row]:
    """On the link scale."""
    factor = term.factor
    if term.labels is None:
        assert isinstance(factor, NumberFactor)
        yield {"kind": "per unit", "from": factor.reference, "value": effects[0] / factor.scale}
        if factor.accepts_empty and not factor.flags_empty:
            yield {"kind": "empty", "level": EMPTY_LABEL, "value": 0.0}
        return
    effects, empty_code = effects - effects[term.reference_code], None
    if isinstance(factor, LevelFactor):
        yield from ({"kind": "level", "level": level, "value": effects[code]} for level, code in factor.codes.items())
        empty_code = factor.empty_code
    elif isinstance(factor, BandFactor):
        for code, (low, high) in enumerate(zip([None, *factor.edges], [*factor.edges, None], strict=True)):
            yield {"kind": "band", "level": term.labels[code], "from": low, "below": high, "value": effects[code]}
        empty_code = factor.empty_code if factor.accepts_empty else None
    else:
        empty_code = 1
    if empty_code is not None:
        yield {"kind": "empty", "level": EMPTY_LABEL, "value": effects[empty_code]}


def _table(transform: Transform, coefficients: Floats, link: Link) -> pl.DataFrame:
    base = coefficients[0] + sum(coefficients[t.columns[t.reference_code]] for t in transform.terms if t.labels)
    rows: list[Row] = [{"factor": "(base)", "kind": "base", "value": base}]
    for term in transform.terms:
        rows += [{"factor": term.name, **row} for row in _term_rows(term, coefficients[term.columns])]
    frame = pl.DataFrame(rows, _COLUMNS)
    return frame if link == "identity" else frame.with_columns(pl.col("value").exp())


def _single_table(priced: PricedBook, fair: Floats) -> tuple[pl.DataFrame, dict[str, float]] | None:
    """The Poisson projection of the fair price or the adjustment, which keeps the total of every level."""
    v = priced.book.v
    if (fair <= 0).any():
        return None
    design, exposed = side_by_side([each.design for each in priced.rows.inputs]), v > 0
    coefficients = np.eye(1, design.width) * np.log(fair.mean())
    if np.ptp(fair[exposed]) > 1e-9 * fair.mean():
        coefficients = fit_single(
            design.take(exposed), (fair * v)[exposed], v[exposed], Family("poisson"), credibility="none"
        )
    error = np.abs(np.exp(design.scores(coefficients)[0]) / fair - 1)
    transform = Transform(factors=[factor for part in priced.rating.parts for factor in part.transform.factors])
    errors = {"worst_relative_error": float(error.max()), "mean_relative_error": float(error @ v / v.sum())}
    return _table(transform, coefficients[0], "log"), errors


def _by_head(priced: PricedBook, rows_of: Callable[[Part], Floats | None]) -> pl.DataFrame:
    tables = []
    for number, part in enumerate(priced.rating.parts, 1):
        rows = rows_of(part)
        for level, coefficients in zip(priced.rating.levels, () if rows is None else rows, strict=False):
            labels = {"head": level, "peril": part.peril + 1, "part": number, "link": part.heads.link}
            table = _table(part.transform, coefficients, part.heads.link)
            tables.append(table.select(*(pl.lit(value).alias(name) for name, value in labels.items()), pl.all()))
    return pl.concat(tables)


def _formula(rating: Rating, output: str) -> dict[str, object]:
    if output == "adjustment" and (split := rating.parts[0].split):
        mixture = "(sum over heads of odds * head / sum over heads of odds)"
        return {output: f"scale * sum over heads of (weight * head) / {mixture} ^ power", "power": split.power}
    formula = "scale * sum over heads of (weight * sum over perils of product over parts of the part's price) + shift"
    powers = {n: part.split.power for n, part in enumerate(rating.parts, 1) if part.split}
    return {output: formula, **({"power_by_part": powers} if powers else {})}


def write_tables(priced: PricedBook, model: str) -> bytes:
    rating, output = priced.rating, output_name(priced.rating)
    heads = _by_head(priced, lambda part: linear_coefficients(part, "tables"))
    has_base_price = any(part.split for part in rating.parts)
    single = None
    if output == "adjustment":
        single = _single_table(priced, priced.rows.fair / priced.rows.unaware)
    elif not has_base_price:
        single = _single_table(priced, priced.rows.fair)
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
