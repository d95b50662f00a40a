"""Which factors carry a gap, and which of their levels.

Each policy's price less its unbiased fair cost is fitted on the factors by least squares, as a share of what is due.
That gives each level a loading. A factor carries the difference between two groups' mean loadings along it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.policy_costs import PolicyCosts
from insurer_service.pricing.draws import EACH_DRAW
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from insurer_service.transforms.transform import Term
from shared.records import Floats

_NAMED_LEVELS = 5


@dataclass(frozen=True)
class Drivers:
    """Splits a group's gap into one part for each rating factor."""

    policies: PolicyCosts

    @cached_property
    def _due_for_risk(self) -> Floats:
        """What is due from each row beyond the flat fee, where the mean price is 1."""
        policies = self.policies
        return (1 - policies.fee) * policies.exposure * policies.at_mean_of_one(policies.fair)

    @cached_property
    def _fit(self) -> LeastSquares:
        policies = self.policies
        return LeastSquares.of(policies.design, policies.fee * policies.exposure + self._due_for_risk)

    @cached_property
    def _fair_claims(self) -> Floats:
        """The claims with the groups' own effect taken out, at the total that is due for risk."""
        policies = self.policies
        claims = policies.audited.priced.claims * (policies.exposure > 0) * policies.fair / policies.unaware
        return np.asarray(claims * (self._due_for_risk.sum() / claims.sum()))

    @cached_property
    def _loadings(self) -> Floats:
        """Each level's loading: its coefficient in the fit of the price less the fair cost."""
        policies = self.policies
        for_risk = policies.exposure * (policies.price_without_direct_use - policies.fee)
        return self._fit.coefficients(for_risk - self._fair_claims)

    @cached_property
    def _cost_ratio_gradients(self) -> Floats:
        """How much of a row's fair cost goes if a group's log cost ratio is one higher, as (levels, rows)."""
        policies = self.policies
        shares = policies.propensities * policies.costs / policies.unaware
        shares -= np.average(shares, axis=1, weights=self._due_for_risk)[:, None]
        return np.asarray(shares * self._due_for_risk)

    def _interval(self, contrast: Floats) -> Interval:
        """Return contrast · loadings, with an interval for the claims' noise and the cost ratios' errors."""
        comparison, person = self.policies.comparison, self.policies.audited.priced.book.person
        influence = self._fit.scores(self._fit.solve(contrast))
        of_claims = np.linalg.norm(np.bincount(person, influence * (self._fair_claims - self._due_for_risk)))
        cost_ratios = comparison.central.log_cost_ratios[EACH_DRAW] * comparison.has_claims
        of_cost_ratios = (cost_ratios @ (self._cost_ratio_gradients @ influence)).std()
        estimate = float(contrast @ self._loadings)
        margin = Z * float(np.hypot(of_claims, of_cost_ratios))
        return {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}

    def _level_shares(self, weights: Floats) -> Floats:
        """Return each level's share of what is due, among people with these weights."""
        totals = self._fit.totals(weights * self._fit.weights)
        return np.asarray(totals / totals[0])

    def _top_levels(self, term: Term, contrast: Floats, direction: float) -> list[dict[str, Any]]:
        """List the levels that carry most of a factor's part.

        A level carries its loading over the factor's mean, times the difference in the groups' shares of it.
        """
        assert term.labels is not None
        columns = np.array(term.columns)
        of_everyone = np.zeros(len(contrast))
        of_everyone[columns] = self._level_shares(np.ones(1))[columns]
        loadings = self._loadings[columns] - of_everyone @ self._loadings
        carried = direction * contrast[columns] * loadings
        found = []
        for code in np.argsort(-carried)[:_NAMED_LEVELS]:
            if carried[code] > 0:
                over_mean = np.eye(1, len(contrast), columns[code])[0] - of_everyone
                part = self._interval(contrast[columns[code]] * over_mean)
                found.append({"label": term.labels[code], "loading": float(loadings[code]), "part": part})
        return found

    def of_group(self, group: int, gap: float, direct: float) -> dict[str, Any]:
        """Split one group's gap into the factors' parts, largest first, `direct_use` and an `unassigned` rest."""
        policies = self.policies
        of_group = self._level_shares(policies.propensities[group])
        of_reference = self._level_shares(policies.propensities[policies.comparison.reference])
        difference = (of_group - of_reference) / (1 + of_reference @ self._loadings)
        direction = 1.0 if gap >= 0 else -1.0
        factors = []
        for term in policies.transform.terms:
            if term.name in policies.transform.controls:
                continue
            contrast = np.zeros(len(difference))
            contrast[term.columns] = difference[term.columns]
            levels = self._top_levels(term, contrast, direction)
            factors.append({"factor": term.name, "part": self._interval(contrast), "levels": levels})
        parts: list[dict[str, Any]] = sorted(factors, key=lambda each: -direction * _estimate(each))
        direct_use = (1 + gap) * direct / (1 + direct)
        unassigned = gap - direct_use - sum(map(_estimate, parts))
        return {"factors": parts, "direct_use": direct_use, "unassigned": unassigned}


def _estimate(factor: dict[str, Any]) -> float:
    return float(factor["part"]["estimate"])
