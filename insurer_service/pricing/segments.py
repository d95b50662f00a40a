"""Each rating factor's levels, as the report and the audit show them."""

import numpy as np

from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from shared.design.design import distinct
from shared.records import Floats, Indices
from shared.tables.table import Table

_NUMBER_BANDS = 16
# As a share of the exposure. Smaller segments are not named.
SMALLEST_SEGMENT = 0.005


def _for_display(factor: NumberFactor, values: Floats) -> BandFactor:
    known = values[np.isfinite(values)]
    lowest, known = known.min(), known[:: max(len(known) // 100_000, 1)]
    cuts = np.quantile(known, np.arange(1, _NUMBER_BANDS) / _NUMBER_BANDS, method="higher")
    edges = sorted({edge for cut in cuts if (edge := float(f"{cut:.4g}")) > lowest})
    empty_code = len(edges) + 1 if factor.accepts_empty else 0
    return BandFactor(**factor.model_dump(exclude={"kind"}), edges=edges, empty_code=empty_code)


def shown_factor(factor: Factor, values: np.ndarray) -> LevelFactor | BandFactor:
    """A number is cut into bands."""
    return _for_display(factor, values) if isinstance(factor, NumberFactor) else factor


def segments_of(factor: Factor, table: Table) -> tuple[Indices, list[str]]:
    """Each row's level, and the levels' labels."""
    values: np.ndarray = factor.from_table(table)
    shown = shown_factor(factor, values)
    return values if isinstance(shown, LevelFactor) else shown.bands(values), shown.labels


def control_cells(controls: list[Factor], table: Table) -> Indices:
    """Rows with the same level of every control share a number."""
    cells: Indices = np.zeros(table.rows, np.intp)
    for factor in controls:
        codes, labels = segments_of(factor, table)
        cells = distinct(cells * len(labels) + codes)[1]
    return cells


def evened_out(prices: Floats, like: Floats, exposure: Floats, cells: Indices) -> Floats:
    """Share the prices' own total out over the cells as `like` does, so that a rate change is no finding."""
    target, total = (np.bincount(cells, exposure * each).astype(float) for each in (like, prices))
    target *= total.sum() / target.sum()
    return np.asarray(prices * np.divide(target, total, out=np.ones_like(total), where=total > 0)[cells])
