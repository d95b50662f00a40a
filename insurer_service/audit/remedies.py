"""What to do about a gap: its drivers, and the alternatives that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from insurer_service.audit.alternatives import Alternative, Alternatives
from insurer_service.audit.by_group import GroupFindings
from insurer_service.audit.drivers import Drivers
from insurer_service.audit.policy_costs import PolicyCosts
from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.rules import BEYOND


@dataclass(frozen=True)
class Remedies:
    """Finds the drivers of a measured gap, and the tariffs that would reduce it."""

    audited: AuditedPrice
    found: GroupFindings

    @cached_property
    def policy_costs(self) -> PolicyCosts:
        """The policies' fair costs, which the drivers and the alternatives are measured against."""
        return PolicyCosts(self.audited, self.found.comparison, self.found.fee)

    @cached_property
    def drivers(self) -> dict[str, Any]:
        """The drivers of each group's gap, where that could be measured."""
        comparison = self.found.comparison
        drivers = Drivers(self.policy_costs)
        direct_uses = comparison.direct()
        by_level = {}
        for level, gap in comparison.gaps(self.found.fee).items():
            direct_use = direct_uses[level]
            if gap and direct_use:
                group = comparison.levels.index(level)
                by_level[level] = drivers.of_group(group, gap["estimate"], direct_use["estimate"])
        return by_level

    @cached_property
    def _search(self) -> Alternatives:
        return Alternatives(self.policy_costs)

    def alternatives(self) -> list[Alternative]:
        """Return the changed tariffs that are worth showing, and then the fair price."""
        lead = self.found.lead_group
        if lead not in self.drivers:
            return []
        if self.found.direct_verdict == BEYOND:
            # No change to one factor mends direct use.
            return [self._search.rebuilt(), self._search.fair()]
        factors = self.drivers[lead]["factors"]
        if not factors:
            return [self._search.fair()]
        main_driver = factors[0]["factor"]
        return [*self._search.of_driver(main_driver), self._search.fair()]

    def figures(self, alternative: Alternative) -> dict[str, Any]:
        return self._search.figures(alternative)

    @property
    def deviance_today(self) -> float | None:
        return self._search.deviance(self.audited.on_all.charged)

    def summary(self) -> dict[str, Any]:
        return {
            "drivers": self.drivers,
            "alternatives": [self.figures(each) for each in self.alternatives()],
            "deviance": self.deviance_today,
            "deviance_is_held_out": self.audited.priced.is_validated,
        }
