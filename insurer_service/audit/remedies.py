"""What to do about a gap: its drivers, and the alternatives that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from insurer_service.audit.alternatives import Alternative, Alternatives
from insurer_service.audit.by_group import GroupFindings
from insurer_service.audit.drivers import Drivers
from insurer_service.audit.prices import AuditedPrice
from insurer_service.audit.rules import BEYOND
from insurer_service.audit.yardstick import Yardstick


@dataclass(frozen=True)
class Remedies:
    audited: AuditedPrice
    found: GroupFindings

    @cached_property
    def yardstick(self) -> Yardstick:
        return Yardstick(self.audited, self.found.comparison, self.found.fee)

    @cached_property
    def drivers(self) -> dict[str, Any]:
        """For each group whose gap could be measured."""
        comparison, drivers = self.found.comparison, Drivers(self.yardstick)
        direct = comparison.direct()
        return {
            level: drivers.of_group(comparison.levels.index(level), gap["estimate"], own["estimate"])
            for level, gap in comparison.gaps(self.found.fee).items()
            if gap and (own := direct[level])
        }

    @cached_property
    def _search(self) -> Alternatives:
        return Alternatives(self.yardstick)

    def alternatives(self) -> list[Alternative]:
        """No change to one factor mends direct use, so then the tariff is rebuilt."""
        lead = self.found.lead_group
        if lead not in self.drivers:
            return []
        if self.found.direct_verdict == BEYOND:
            return [self._search.rebuilt(), self._search.fair()]
        factors = self.drivers[lead]["factors"]
        return [*(self._search.of_driver(factors[0]["factor"]) if factors else []), self._search.fair()]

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
