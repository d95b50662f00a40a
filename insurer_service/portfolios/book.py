"""A portfolio's ids, claims and exposure, as a spec reads them."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from insurer_service.portfolios import timing
from insurer_service.portfolios.exposure import Exposure
from insurer_service.spec import HeldOutPeriod, ModelSpec
from shared.design.design import distinct
from shared.errors import InputError, counted, quoted
from shared.records import Flags, Floats, Indices
from shared.tables.answers import try_answers
from shared.tables.dates import read_days
from shared.tables.labels import read_ids
from shared.tables.numbers import complete_numbers, positive_numbers, require_readable, try_numbers
from shared.tables.table import Table

_FEW_CLAIMS = 100
_UNLIKE_PREMIUMS = 0.2
_RANGES = {
    "gamma": "is not above zero (for claim amounts, make the claim count the exposure, or use the tweedie family)",
    "bernoulli": "is not 0 or 1",
}


@dataclass(frozen=True)
class Book:
    table: Table
    spec: ModelSpec
    y: Floats
    v: Floats
    exposure: Exposure
    capped: int
    # Negative amounts that were taken as nil, and policies with no claim that a severity leaves out.
    recoveries: int = 0
    claimless: int = 0

    @property
    def ids(self) -> pl.Series:
        return read_ids(self.table, self.spec.id)

    @cached_property
    def person(self) -> Indices:
        """Numbered as people first appear, so that nothing depends on how an id is spelled."""
        return distinct(self.ids.hash().to_numpy())[1]

    @cached_property
    def held_out(self) -> Flags:
        if isinstance(self.spec.holdout, HeldOutPeriod):
            return _in_period(self.table, self.spec.holdout, self.v > 0)
        if not self.spec.holdout:
            return np.zeros(len(self.y), bool)
        generator = np.random.default_rng([self.spec.seed, int.from_bytes(b"holdout")])
        return np.asarray((generator.random(len(self.y)) < self.spec.holdout)[self.person] & (self.v > 0))

    @cached_property
    def fitted(self) -> Flags:
        return np.asarray((self.v > 0) & ~self.held_out)

    @cached_property
    def fitted_rows(self) -> Flags | slice:
        """Picks them without a copy, if they are all the rows."""
        return slice(None) if self.fitted.all() else self.fitted

    @cached_property
    def exposed_rows(self) -> Flags | slice:
        return slice(None) if (exposed := self.v > 0).all() else exposed

    def people_by_level(self, codes: Indices, size: int) -> Indices:
        """Count the different people among the fitted rows of each level."""
        codes = codes[self.fitted_rows]
        if self.person.max() + 1 < len(self.person):
            codes = codes[distinct(self.person[self.fitted] * size + codes)[0]]
        return np.bincount(codes, minlength=size)

    @property
    def unexposed(self) -> int:
        return int((self.v == 0).sum()) - self.claimless

    @cached_property
    def offset(self) -> Floats | None:
        return positive_numbers(self.table, self.spec.offset, "offset") if self.spec.offset else None

    def without_offset(self) -> "Book":
        """A book whose plain fit is this one's fit with the offset: under V(μ) = μ^p, it moves into y and v."""
        if self.offset is None:
            return self
        power = self.spec.loss_family.power
        plain = replace(self, y=self.y * self.offset ** (1 - power), v=self.v * self.offset ** (2 - power))
        if (outside := self.spec.loss_family.outside_range(plain.y, plain.v)).any():
            raise InputError(f"The response is more than the exposure times the offset in {self.table.where(outside)}.")
        return plain

    def current_premium(self) -> Floats | None:
        return yearly_premium(self.table, self.spec, self.exposure, self.v)

    def _premium_warnings(self) -> list[str]:
        """A file does not say whether its premiums are written or earned, but the rows that `as_of` cut show it."""
        if not self.spec.as_of or (yearly := self.current_premium()) is None:
            return []
        exposure, warnings = self.exposure, []
        is_cut = exposure.term > exposure.earned
        whole = yearly[(self.v > 0) & ~is_cut & ~exposure.is_open]
        readings = {"its whole term": is_cut, f"the time up to {self.spec.as_of}": exposure.is_open}
        for span, rows in readings.items():
            if len(whole) and len(own := yearly[rows & (self.v > 0)]):
                usual, found = float(np.median(whole)), float(np.median(own))
                if abs(found - usual) > _UNLIKE_PREMIUMS * usual:
                    warnings.append(
                        f"In {self.table.where(rows)}, {quoted(self.spec.current_premium)} was read as each policy's "
                        f"premium for {span}. That gives a median of {found:,.4g} a year, against {usual:,.4g} in "
                        "the rows that have ended. Check what those premiums cover, since the audit rests on it."
                    )
        return warnings

    def timing_warnings(self) -> list[str]:
        found = timing.what_was_cut(self.exposure) + timing.lost_last_days(self.exposure, self.person)
        found += self._premium_warnings()
        has_claim_dates = self.spec.claims and self.spec.claims.date
        if (ahead := timing.past_today(self.exposure)) or has_claim_dates:
            return found + ahead
        return found + timing.unearned_by_claims(self.exposure, self.y > 0)

    def warnings(self, *, is_part: bool = False) -> list[str]:
        found = [*self.table.layout.warnings, *self.timing_warnings()]
        if self.recoveries:
            found.append(
                f"{counted(self.recoveries, 'negative response was', 'negative responses were')} taken as nil."
            )
        if self.claimless and not is_part:
            policies_have = counted(self.claimless, "policy has", "policies have")
            found.append(
                f"{policies_have} no claim amount. Such policies are priced, but left out of the severity fit."
            )
        if self.unexposed:
            claimed = int((self.y[self.v == 0] > 0).sum())
            found.append(
                f"{counted(self.unexposed, 'row has', 'rows have')} zero exposure, {claimed:,} of them with claims. "
                "Such rows are priced, but left out of the fit."
            )
        if (claimed := int((self.y[self.fitted_rows] > 0).sum())) < _FEW_CLAIMS:
            rows_have = counted(claimed, "fitted row has", "fitted rows have")
            found.append(f"Only {rows_have} a claim, so the prices are uncertain, and above all those by group.")
        if self.capped:
            responses_were = counted(self.capped, "response was", "responses were")
            found.append(f"{responses_were} capped at {self.spec.response_cap:g}. The prices leave out the excess.")
        if repeats := len(self.y) - int(self.person.max()) - 1:
            found.append(
                f"{counted(repeats, 'row repeats', 'rows repeat')} an id. Rows with one id count as one person."
            )
        return found


def _required_where(table: Table, name: str, needed: Flags) -> Floats:
    numbers = try_numbers(table, name)
    answers = try_answers(table, name) if numbers.unreadable.any() else None
    values = require_readable(table, name, numbers).values if answers is None else answers
    if (empty := np.isnan(values) & needed).any():
        raise InputError(f"Column {quoted(name)} is empty in {table.where(empty)}. Fill or remove those rows.")
    return np.nan_to_num(values)


def yearly_premium(table: Table, spec: ModelSpec, exposure: Exposure, v: Floats) -> Floats | None:
    """Return the premium charged today, per unit of exposure.

    The column is a total over the row's term, of which `as_of` may have cut a part.
    """
    if spec.current_premium is None:
        return None
    total = _required_where(table, spec.current_premium, v > 0)
    return np.asarray(np.divide(total, exposure.term, out=np.zeros_like(total), where=v > 0))


def _in_period(table: Table, period: HeldOutPeriod, exposed: Flags) -> Flags:
    if isinstance(period.start, date):
        later = read_days(table, [period.column], period.order, "holdout")[0] >= period.start.toordinal()
    elif try_numbers(table, period.column).is_numeric:
        later = complete_numbers(table, period.column) >= period.start
    else:
        raise InputError(
            f"Column {quoted(period.column)} holds no numbers. For dates, write holdout.from as 2024-01-31."
        )
    if later[exposed].all() or not later[exposed].any():
        start = period.start if isinstance(period.start, date) else f"{period.start:.12g}"
        side, lack = ("before", "fit") if later[exposed].any() else ("from", "hold out")
        raise InputError(f"Column {quoted(period.column)} has no value {side} {start}, so there is nothing to {lack}.")
    return np.asarray(later & exposed)


def _is_severity(exposure: Exposure) -> bool:
    """Where the exposure is a time, a gamma fit to the claimants alone would overprice everyone."""
    spec = exposure.spec
    return spec.family == "gamma" and not (spec.exposure_dates or (exposure.earned % 1).any())


def read_rows(table: Table, spec: ModelSpec) -> Book:
    """Read the claims and the exposure, whether or not a model could be fitted to them."""
    exposure = Exposure(table, spec)
    v, is_severity = exposure.earned, _is_severity(exposure)
    y = _required_where(table, spec.response, (v > 0) & (not is_severity))
    response = f"The response {quoted(spec.response)}"
    if (negative := y < 0).any() and not spec.negatives_as_nil:
        raise InputError(
            f"{response} is negative in {table.where(negative)}. To treat recoveries as nil, set negatives_as_nil "
            "= true."
        )
    y = np.maximum(y, 0)
    claimless = (y == 0) & is_severity
    v = np.where(claimless, 0, v)
    outside = spec.loss_family.outside_range(y, v) | ((y % 1 != 0) & (spec.family == "bernoulli"))
    if outside.any():
        raise InputError(f"{response} {_RANGES[spec.family]} in {table.where(outside)}.")
    cap = spec.response_cap or np.inf
    capped, y = int((y > cap).sum()), np.minimum(y, cap)
    return Book(table, spec, y, v, exposure, capped, int(negative.sum()), int(claimless.sum()))


def read_book(table: Table, spec: ModelSpec) -> Book:
    """Read a book that is to be fitted."""
    book = read_rows(table, spec)
    y, v, response = book.y, book.v, f"The response {quoted(spec.response)}"
    if not book.fitted.any():
        raise InputError(f"No row has {'a claim' if _is_severity(book.exposure) else 'any exposure'} to fit on.")
    rates = y[book.fitted_rows] / v[book.fitted_rows]
    if np.ptp(rates) <= 1e-12 * rates.max():
        raise InputError(f"{response} is the same in every row ({rates[0]:g} per unit of exposure): nothing to fit.")
    if spec.family == "bernoulli" and y[book.fitted].sum() >= v[book.fitted].sum():
        raise InputError(f"{response} adds up to more than the exposure, so it is no probability. Use poisson.")
    return book
