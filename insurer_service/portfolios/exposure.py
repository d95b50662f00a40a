"""Each policy row's exposure: as the file states it, and as far as it had run by a given day."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from insurer_service.portfolios.periods import DAYS_A_YEAR, Periods, read_periods
from insurer_service.spec import ModelSpec
from shared.errors import InputError, quoted
from shared.records import Flags, Floats
from shared.tables.numbers import complete_numbers
from shared.tables.table import Table

_PER_YEAR = {"years": 1, "months": 12, "days": DAYS_A_YEAR}
ASK_FOR_AS_OF = "Set as_of to the date of the extract, such as as_of = 2024-12-31, so that exposure ends there."


@dataclass(frozen=True)
class Exposure:
    """In years, unless the spec's exposure is a number of claims."""

    table: Table
    spec: ModelSpec

    @cached_property
    def periods(self) -> Periods | None:
        """None if the file does not say when the exposure ran."""
        if dates := self.spec.exposure_dates:
            periods = read_periods(self.table, dates, "exposure_dates")
            if (backwards := periods.end < periods.start).any():
                where = self.table.where(backwards)
                raise InputError(f"Column {quoted(dates.end)} is before {quoted(dates.start)} in {where}.")
            return periods
        if self.spec.claim_periods is None or self.spec.exposure_counts_claims:
            return None
        return read_periods(self.table, self.spec.claim_periods, "claims.period")

    @cached_property
    def stated(self) -> Floats:
        """Infinite for a period with no end."""
        if self.spec.exposure_dates and self.periods:
            return self.periods.years
        if self.spec.exposure is None:
            return np.ones(self.table.rows)
        exposure = complete_numbers(self.table, self.spec.exposure)
        if (negative := exposure < 0).any():
            raise InputError(f"The exposure {quoted(self.spec.exposure)} is negative in {self.table.where(negative)}.")
        return exposure / _PER_YEAR[self.spec.exposure_unit]

    def until(self, day: float) -> Floats:
        """Return the exposure that had run by this day.

        A column of exposure may hold the whole period's or only the earned part. So it is not scaled, but held to the
        time that has passed, times the number of risks that the row evidently covers.
        """
        if self.periods is None:
            return self.stated
        passed = self.periods.years_until(day)
        if self.spec.exposure_dates:
            return passed
        risks = np.maximum(self.stated / np.maximum(self.periods.years, 1 / DAYS_A_YEAR), 1)
        return np.where(self.periods.end > day, np.minimum(self.stated, passed * risks), self.stated)

    @cached_property
    def is_open(self) -> Flags:
        """Mark the rows whose exposure comes from dates, and has no real end."""
        if not (self.spec.exposure_dates and self.periods):
            return np.zeros(self.table.rows, bool)
        return self.periods.open_ends((self.spec.as_of or date.today()).toordinal())

    def require_ends(self) -> None:
        """Refuse open policies, unless the spec says where their exposure stops."""
        if self.spec.as_of or not self.spec.exposure_dates or not self.is_open.any():
            return
        name = self.spec.exposure_dates.end
        example = self.table.cells(name)[int(self.is_open.argmax())]
        raise InputError(
            f"Column {quoted(name)} is {'empty' if example is None else quoted(example)} or the like in "
            f"{self.table.where(self.is_open)}, which marks a policy that is still open. {ASK_FOR_AS_OF}"
        )

    @cached_property
    def earned(self) -> Floats:
        """What the claims had time to arise from."""
        if self.spec.as_of:
            return self.until(self.spec.as_of.toordinal())
        # A stored model may have been fitted on far ends, and must still open. A new fit calls `require_ends` itself.
        if np.isinf(self.stated).any():
            self.require_ends()
        return self.stated

    @cached_property
    def term(self) -> Floats:
        """What a row's premium pays for: all of its stated exposure, or for an open policy the earned part."""
        return np.where(self.is_open, self.earned, self.stated) if self.spec.as_of else self.stated

    @property
    def years_cut(self) -> float:
        """Of the policies that have an end."""
        return float(self.term.sum() - self.earned.sum())
