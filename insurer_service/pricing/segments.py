"""Each rating factor's levels, as the report and the audit show them."""

import numpy as np

from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from shared.design.design import distinct
from shared.records import Floats, Indices
from shared.tables.table import Table

_NUMBER_BANDS = 16
_VALUES_FOR_QUANTILES = 100_000
# As a share of the exposure. Smaller segments are not named.
SMALLEST_SEGMENT = 0.005


def _for_display(factor: NumberFactor, values: Floats) -> BandFactor:
    """Cut a number into bands of about equal counts, with edges of four significant digits."""
    known = values[np.isfinite(values)]
    lowest = known.min()
    stride = max(len(known) // _VALUES_FOR_QUANTILES, 1)
    cuts = np.quantile(known[::stride], np.arange(1, _NUMBER_BANDS) / _NUMBER_BANDS, method="higher")
    rounded_cuts = {float(f"{cut:.4g}") for cut in cuts}
    edges = sorted(edge for edge in rounded_cuts if edge > lowest)
    empty_code = len(edges) + 1 if factor.accepts_empty else 0
    return BandFactor(**factor.model_dump(exclude={"kind"}), edges=edges, empty_code=empty_code)


def shown_factor(factor: Factor, values: np.ndarray) -> LevelFactor | BandFactor:
    """Return the factor as a report shows it: a number is cut into bands, and any other stays as it is."""
    return _for_display(factor, values) if isinstance(factor, NumberFactor) else factor


def shown_codes(shown: LevelFactor | BandFactor, values: np.ndarray) -> Indices:
    """Return each value's level of a shown factor."""
    return values if isinstance(shown, LevelFactor) else shown.bands(values)


def segments_of(factor: Factor, table: Table) -> tuple[Indices, list[str]]:
    """Return each row's level of the shown factor, and the levels' labels."""
    values: np.ndarray = factor.from_table(table)
    shown = shown_factor(factor, values)
    return shown_codes(shown, values), shown.labels


def control_cells(controls: list[Factor], table: Table) -> Indices:
    """Number the rows so that those with the same level of every control share a number."""
    cells: Indices = np.zeros(table.rows, np.intp)
    for factor in controls:
        codes, labels = segments_of(factor, table)
        cells = distinct(cells * len(labels) + codes)[1]
    return cells


def evened_out(prices: Floats, like: Floats, exposure: Floats, cells: Indices) -> Floats:
    """Share the prices' own total out over the cells as `like` does, so that a rate change is no finding."""
    target = np.bincount(cells, exposure * like).astype(float)
    total = np.bincount(cells, exposure * prices).astype(float)
    target *= total.sum() / target.sum()
    multipliers = np.divide(target, total, out=np.ones_like(total), where=total > 0)
    return np.asarray(prices * multipliers[cells])
