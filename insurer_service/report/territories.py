"""Each territory's position and prices, from which the report draws its maps."""

from typing import Any

import numpy as np

from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.reference_policy import prices_along
from insurer_service.transforms.factors import LevelFactor
from shared.records import Floats

_DECIMALS = 6


def _listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.round(_DECIMALS).tolist()]


def _ratios(above: Floats, below: Floats) -> Floats:
    """Divide where both are above zero, and give NaN elsewhere."""
    return np.asarray(np.divide(above, below, out=np.full(len(above), np.nan), where=(above > 0) & (below > 0)))


def territory_figures(priced: PricedBook, current: Floats | None) -> dict[str, Any] | None:
    """Return None without positions. `current` is today's price, at the fair price's total."""
    territory = next((evidence.territory for evidence in priced.evidence if evidence.territory), None)
    if territory is None:
        return None
    factor = priced.rating.factors[territory.name]
    assert isinstance(factor, LevelFactor)
    if len(factor.labels) != len(territory.parents):
        # Perils that were fitted with different files of areas have no map in common.
        return None
    codes, v, rows = factor.from_table(priced.book.table), priced.book.v, priced.as_fitted

    def by_territory(values: Floats) -> Floats:
        return np.bincount(codes, values, len(factor.labels)).astype(float)

    exposure, fair_premiums = by_territory(v), by_territory(v * rows.fair)
    # A base price has territory relativities of its own, which only its policies show.
    has_base_price = any(part.base_price for part in priced.rating.parts)
    fair = _ratios(fair_premiums, exposure) if has_base_price else prices_along(priced.rating, factor)[0]
    relativities = _ratios(fair, np.full(len(fair), np.nansum(fair * exposure) / exposure.sum()))

    before = rows.unaware * (rows.fair @ v / (rows.unaware @ v)) if current is None else current
    compared = "unaware_over_fair" if current is None else "current_over_fair"
    latitudes, longitudes = territory.positions
    areas = {
        "level": factor.labels,
        "latitude": _listed(latitudes),
        "longitude": _listed(longitudes),
        "exposure": exposure.tolist(),
        "fair_relativity": _listed(relativities),
        compared: _listed(_ratios(by_territory(v * before), fair_premiums)),
    }
    return {"name": territory.name, "is_all_else_equal": not has_base_price, "areas": areas}
