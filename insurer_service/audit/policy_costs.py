"""Each policy's chances of being in each group, and its fair cost. Drivers and alternatives are read from these."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurer_service.audit.columns import positive
from insurer_service.audit.gaps import Comparison
from insurer_service.audit.prices import AuditedPrice
from insurer_service.pricing.draws import ESTIMATE
from insurer_service.pricing.segments import shown_factor
from insurer_service.transforms.transform import Transform
from shared.design.design import Design
from shared.records import Floats


@dataclass(frozen=True)
class PolicyCosts:
    """Each policy's expected costs and today's price, adjusted to the ratios that the audit measured."""

    audited: AuditedPrice
    comparison: Comparison
    fee: float

    @cached_property
    def exposure(self) -> Floats:
        """Each row's exposure. It is zero for a held-out row, which the TTP's totals leave out too."""
        book = self.audited.priced.book
        return book.v * book.fitted

    @cached_property
    def transform(self) -> Transform:
        """The model's factors as the report shows them: main effects alone, with numbers in bands."""
        priced = self.audited.priced
        factors = {**priced.rating.factors, **priced.rating.controls}
        if territory := (first_fit := priced.evidence[0]).territory:
            # Today's prices show no relativity for an area without policies, so the territory stays as it was fitted.
            fitted = first_fit.fitted_part.transform.factors
            factors |= {factor.name: factor for factor in fitted if factor.name == territory.name}
        shown = [shown_factor(factor, factor.from_table(priced.book.table)) for factor in factors.values()]
        return Transform(factors=shown, controls=list(priced.rating.controls))

    @cached_property
    def design(self) -> Design:
        table = self.audited.priced.book.table
        return self.transform.design(self.transform.read(table), table.rows)

    @property
    def propensities(self) -> Floats:
        """p, as (levels, rows)."""
        return self.audited.on_all.propensities[:, ESTIMATE]

    def at_mean_of_one(self, prices: Floats) -> Floats:
        return np.asarray(prices / np.average(prices, weights=self.exposure))

    @cached_property
    def costs(self) -> Floats:
        """μ, as (levels, rows), moved to the audit's own cost ratios, which no ridge has shrunk."""
        heads = self.audited.on_all.drawn.best_estimates[:, ESTIMATE]
        heads = np.array([positive(head, self.exposure) for head in heads])
        members = self.propensities * self.exposure
        group_costs = (members * heads).sum(axis=1)
        group_fair_prices = members @ (self._shares @ heads)
        fitted_ratios = group_costs / group_fair_prices
        moves = np.exp(self.comparison.central.log_cost_ratios[ESTIMATE]) / fitted_ratios
        return np.asarray(heads * np.where(self.comparison.has_claims, moves, 1)[:, None])

    @property
    def _shares(self) -> Floats:
        return np.array(self.audited.priced.rating.shares)

    @cached_property
    def fair(self) -> Floats:
        return self._shares @ self.costs

    @cached_property
    def unaware(self) -> Floats:
        return np.asarray((self.propensities * self.costs).sum(axis=0))

    @cached_property
    def surcharges(self) -> Floats:
        """A group's price over the mean price of everyone with the same factors, as (levels, rows)."""
        logs = np.where(self.comparison.has_people, self.comparison.central.log_price_ratios[ESTIMATE], 0)
        ratios = np.exp(logs)
        return np.asarray(ratios[:, None] / (ratios @ self.propensities))

    @cached_property
    def price_without_direct_use(self) -> Floats:
        """Today's price, less what a surcharge on a group adds to it where that group is common."""
        return self.at_mean_of_one(self.audited.on_all.charged * self.surcharges[self.comparison.reference])
