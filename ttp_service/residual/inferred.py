"""The evidence that a fit on names adds: what badly fitting tables would do, and the conventional figures."""

from dataclasses import dataclass, replace

import numpy as np

from shared.messages import GroupAudit, NameInference, WeightedTotals
from shared.records import Floats, Indices
from ttp_service.noise.channel import Channel
from ttp_service.residual.estimation import ResidualFit
from ttp_service.residual.totals import group_totals
from ttp_service.results.released import rounded
from ttp_service.sums.measuring import Measure, Query

# A population's names may tell less of its groups than the tables say, or more. These are the powers of the
# likelihood ratios that bound the two.
MISFITS = (0.7, 1.2)
WEIGHTED_BUDGET_PERCENT = 2
_DIGITS = 4


def misfits(fit: ResidualFit) -> list[ResidualFit]:
    """Return the same sums as fits under each misfit of the tables, or nothing if the groups were recorded."""
    classes = fit.channel.classes
    if classes is None:
        return []
    return [replace(fit, channel=Channel.of_classes(classes.if_telling(power))) for power in MISFITS]


@dataclass(frozen=True)
class _WithPriors:
    """*measure*, with each person weighted by their inferred probabilities."""

    measure: Measure
    priors: Floats

    def __call__(self, query: Query, parts: int) -> Floats:
        return self.measure(replace(query, priors=self.priors), parts)

    def noise(self, parts: int) -> float:
        return self.measure.noise(parts)


def weighted_totals(
    fit: ResidualFit, subset: Indices | slice, best_estimates: Floats, measure: Measure, generator: np.random.Generator
) -> WeightedTotals | None:
    """Measure the totals as BIFSG would, with the fitted p in place of the census's shares for the address."""
    request, rows = fit.request, fit.rows
    if fit.channel.classes is None or request.audit is None:
        return None
    charged = request.as_charged(best_estimates)
    fair_premiums = fit.shares @ charged.best_estimates * charged.v
    columns = np.array([charged.v, request.audit.premiums[request.fitted], charged.y, fair_premiums])[:, subset]
    cell = rows.layout.cell[subset]
    propensities = fit.membership.propensities.take(cell, axis=1)
    as_given = Channel(np.eye(fit.channel.levels))
    totals = group_totals(
        columns,
        rows.person[subset],
        rows.peers,
        propensities * fit.membership.record_chances[cell],
        as_given,
        _WithPriors(measure, propensities),
        WEIGHTED_BUDGET_PERCENT,
        generator,
    )
    exposure, premiums, claims, fair = ([rounded(each, _DIGITS) for each in column] for column in totals.estimate.T)
    return WeightedTotals(exposure=exposure, premiums=premiums, claims=claims, fair_premiums=fair)


def name_inference(
    fit: ResidualFit, others: list[ResidualFit], audits: list[GroupAudit], weighted: WeightedTotals | None
) -> NameInference | None:
    classes, rows = fit.channel.classes, fit.rows
    if classes is None:
        return None
    relative_costs, fair_prices = [], []
    for each in (fit, *others):
        best_estimates = each.tariff.prices(rows.design, fit.unaware)
        totals = rows.peers.total(best_estimates @ rows.v)
        relative_costs.append([rounded(total / (each.shares @ totals), _DIGITS) for total in totals])
        fair_prices.append(each.shares @ best_estimates)
    central, *moved = fair_prices
    moves = rows.peers.total(np.abs(np.array(moved) - central) @ rows.v) / rows.peers.sum(np.abs(central) * rows.v)
    return NameInference(
        table=classes.table,
        parts=list(classes.parts),
        relative_costs=relative_costs,
        mean_move=rounded(float(moves.max())),
        misfit_audits=audits,
        weighted=weighted,
    )
