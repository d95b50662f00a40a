"""Where practically one group only is found."""

import numpy as np

from shared.messages import Overlap
from shared.records import Floats
from ttp_service.sums.rows import Rows

_ONE_GROUP_ONLY = 0.95


def find_overlap(rows: Rows, prior: Floats, shares: Floats) -> Overlap:
    """Where one group is nearly alone, the other heads, and so the fair price, are extrapolated."""
    # In a book that is 90% one group, 95% is nothing special: the others must be ten times rarer.
    threshold = np.maximum(_ONE_GROUP_ONLY, 1 - (1 - shares) / 10)
    cells, exposure = rows.layout.cells, rows.exposure
    alone = (prior > threshold[:, None]).any(axis=0)
    totals = np.maximum(rows.layout.totals(exposure), 1e-300)
    by_level = np.array([rows.layout.totals(exposure * row) for row in prior]) / totals
    one_sided = (by_level > threshold[:, None]).any(axis=0)
    columns = [int(c) for columns in cells.level_columns for c in columns if one_sided[c]]
    return Overlap(
        exposure_share=round(float(rows.peers.total(exposure @ alone) / rows.all_exposure), 2), columns=columns
    )
