"""Which factors carry a gap, and which of their levels.

Each policy's price less its unbiased fair cost is fitted on the factors by least squares, as a share of what is due.
That gives each level a loading. A factor carries the difference between two groups' mean loadings along it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.yardstick import Yardstick
from insurer_service.pricing.groups import Interval
from insurer_service.pricing.intervals import Z
from insurer_service.transforms.transform import Term
from shared.records import Floats

_NAMED_LEVELS = 5


@dataclass(frozen=True)
class Drivers:
    yardstick: Yardstick

    @cached_property
    def _due_for_risk(self) -> Floats:
        yardstick = self.yardstick
        return (1 - yardstick.fee) * yardstick.exposure * yardstick.at_mean_of_one(yardstick.fair)

    @cached_property
    def _fit(self) -> LeastSquares:
        yardstick = self.yardstick
        return LeastSquares.of(yardstick.design, yardstick.fee * yardstick.exposure + self._due_for_risk)

    @cached_property
    def _fair_claims(self) -> Floats:
        """The claims with the groups' own effect taken out, at the total that is due for risk."""
        yardstick = self.yardstick
        claims = yardstick.audited.priced.claims * (yardstick.exposure > 0) * yardstick.fair / yardstick.unaware
        return np.asarray(claims * (self._due_for_risk.sum() / claims.sum()))

    @cached_property
    def _loadings(self) -> Floats:
        """One coefficient for each level."""
        yardstick = self.yardstick
        for_risk = yardstick.exposure * (yardstick.price_without_direct_use - yardstick.fee)
        return self._fit.coefficients(for_risk - self._fair_claims)

    @cached_property
    def _pulls_of_cost_ratios(self) -> Floats:
        """(levels, rows): how much of a row's fair cost goes if a group's log cost ratio is one higher."""
        yardstick = self.yardstick
        shares = yardstick.groups * yardstick.costs / yardstick.unaware
        shares -= np.average(shares, axis=1, weights=self._due_for_risk)[:, None]
        return np.asarray(shares * self._due_for_risk)

    def _interval(self, contrast: Floats) -> Interval:
        """Of contrast · loadings, with the noise of the claims and the errors of the cost ratios."""
        comparison, person = self.yardstick.comparison, self.yardstick.audited.priced.book.person
        influence = self._fit.scores(self._fit.inverse_gram @ contrast)
        of_claims = np.linalg.norm(np.bincount(person, influence * (self._fair_claims - self._due_for_risk)))
        cost_ratios = comparison.audits[0].log_cost_ratios[1:] * comparison.has_claims
        of_cost_ratios = (cost_ratios @ (self._pulls_of_cost_ratios @ influence)).std()
        estimate, margin = float(contrast @ self._loadings), Z * float(np.hypot(of_claims, of_cost_ratios))
        return {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}

    def _spread(self, weights: Floats) -> Floats:
        """For each level, its share of what is due, among people with these weights."""
        totals = self._fit.totals(weights * self._fit.weights)
        return np.asarray(totals / totals[0])

    def _top_levels(self, term: Term, contrast: Floats, direction: float) -> list[dict[str, Any]]:
        """A level carries its loading over the factor's mean, times the difference in the groups' shares of it."""
        assert term.labels is not None
        columns = np.array(term.columns)
        of_everyone = np.zeros(len(contrast))
        of_everyone[columns] = self._spread(np.ones(1))[columns]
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
        """The factors' parts, `direct_use` and `unassigned` add up to the gap. The largest part comes first."""
        yardstick = self.yardstick
        own, reference = (self._spread(yardstick.groups[each]) for each in (group, yardstick.comparison.reference))
        difference = (own - reference) / (1 + reference @ self._loadings)
        direction, factors = (1.0 if gap >= 0 else -1.0), []
        for term in yardstick.transform.terms:
            if term.name in yardstick.transform.controls:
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
