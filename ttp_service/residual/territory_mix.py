"""Tells the insurer how much of each territory's claims is due to its mix of groups, so that it can smooth the rest.

The fitted p is shrunk in a thin territory. Smoothing pools the claims of many such territories, and would find in them
the very proxy effect that the shrinking has left out. So the ratio here uses each territory's measured shares ψ̄:

    ratio = Σ v Σ_d (p_d + ψ̄_d − p̄_d) μ_d / Σ v h

The sums run over the territory's rows, and p̄ is their mean of p. The ratio is noisy but has no bias. All of it comes
from the first sum, so it spends no budget.
"""

import numpy as np

from shared.messages import TerritoryMix
from shared.records import Floats
from ttp_service.residual.estimation import ResidualFit

# A territory with few records keeps close to p, as if it had the weight of this many more people.
_PRIOR_PEOPLE = 1
_RATIO_RANGE = (0.3, 3.0)
_DECIMALS = 3


def territory_mix(fit: ResidualFit) -> TerritoryMix | None:
    territory = fit.request.territory
    if territory is None or not territory.is_smoothed:
        return None
    rows, membership, query = fit.rows, fit.membership, fit.first.query
    columns = query.layout.cells.level_columns[territory.factor]

    def by_territory(by_cell: Floats) -> Floats:
        return np.array([query.layout.totals(row)[columns] for row in np.atleast_2d(by_cell)])

    best_estimates = fit.tariff.prices(rows.layout.cells, fit.second.unaware) * rows.exposure
    costs = by_territory(best_estimates)
    fair = np.maximum(fit.shares @ costs, 1e-100)
    (modelled,) = by_territory(np.sum(membership.propensities * best_estimates, axis=0))

    weights = query.layout.by_cell(query.weights) * membership.record_chances
    expected = by_territory(membership.propensities * weights)
    total = expected.sum(axis=0) + _PRIOR_PEOPLE * query.layout.peers.mean(query.weights)
    mean_costs = np.sum(expected * costs, axis=0) / np.maximum(expected.sum(axis=0), 1e-100)
    # How far one more person of each group moves the ratio. One more of the usual mix moves nothing.
    slopes = (costs - mean_costs) / fair / total

    debiasing = fit.channel.weights(np.arange(fit.channel.levels))
    measured = debiasing @ query.basis.undo(fit.first.measured)[:, columns]
    ratios = modelled / fair + np.sum(slopes * (measured - expected), axis=0)
    noise = fit.first.noise * query.basis.noise_when_undone()[columns]
    variances = noise**2 * np.sum((debiasing.T @ slopes) ** 2, axis=0)
    return TerritoryMix(ratios=ratios.clip(*_RATIO_RANGE).round(_DECIMALS), variances=variances.clip(0, 1e6))
