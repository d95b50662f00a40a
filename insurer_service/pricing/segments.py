"""Each rating factor's levels, as the report and the audit show them."""

import numpy as np

from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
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


def segments_of(factor: Factor, table: Table) -> tuple[Indices, list[str]]:
    """Each row's level, and the levels' labels. A number is cut into bands."""
    values: np.ndarray = factor.from_table(table)
    shown = _for_display(factor, values) if isinstance(factor, NumberFactor) else factor
    return values if isinstance(shown, LevelFactor) else shown.bands(values), shown.labels
