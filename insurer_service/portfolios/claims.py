"""Joins a file of claims to the policies. Each claim lands on one row at most, and every other is reported."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from insurer_service.portfolios.claim_rows import ClaimRows, read_claims, read_keys
from insurer_service.portfolios.exposure import Exposure
from insurer_service.portfolios.periods import read_periods
from insurer_service.portfolios.timing import against_claim_dates
from insurer_service.spec import CLAIM_AMOUNT, CLAIM_COUNT, CalendarYear, Claims, ExposureDates, ModelSpec
from shared.errors import InputError, listing, quoted
from shared.records import Flags, Floats, Indices
from shared.tables.table import Table

_NO_ROW = -1
# Above this share of the claims, putting them on the first of several unlike rows would bend the prices.
_MOST_AMBIGUOUS = 0.01


@dataclass(frozen=True)
class _Join:
    policies: Table
    spec: ModelSpec
    options: Claims
    file: ClaimRows
    warnings: list[str]

    @property
    def _count(self) -> int:
        return len(self.file.amounts)

    def _report(self, marked: Flags, what: str, fate: str) -> None:
        if count := int(marked.sum()):
            total = self.file.amounts[marked].sum()
            worth = f", worth {total:,.2f}" if self.options.amount and total else ""
            self.warnings.append(f"Claims {what}: {count:,}{worth}, in {self.file.where(marked)}. {fate}")

    def _up_to_as_of(self, pairs: pl.DataFrame) -> pl.DataFrame:
        if self.file.days is None or (as_of := self.spec.as_of) is None:
            return pairs
        is_later = self.file.days > as_of.toordinal()
        if is_later.all():
            raise InputError(f"Every claim is dated after as_of, {as_of}.")
        self._report(is_later & _marking(pairs["claim"], self._count), f"dated after {as_of}", "They are left out.")
        return pairs.filter(~is_later[pairs["claim"].to_numpy()])

    def _in_period(self, pairs: pl.DataFrame, days: Floats, columns: ExposureDates | CalendarYear) -> pl.DataFrame:
        """A claim on the day of a renewal belongs to the period that starts then, unless that has no exposure."""
        periods = read_periods(self.policies, columns, "claims.period" if self.options.period else "exposure_dates")
        last_day = self.spec.as_of.toordinal() if self.spec.as_of else np.inf
        day, row = days[pairs["claim"].to_numpy()], pairs["row"].to_numpy()
        is_last_day, is_empty = day == periods.end[row], periods.years_until(last_day)[row] == 0
        ranked = pairs.with_columns(rank=is_last_day + 2 * is_empty)
        inside = ranked.filter((periods.start[row] <= day) & (day <= periods.end[row]))
        return inside.filter(pl.col("rank") == pl.col("rank").min().over("claim")).drop("rank")

    def _check_ambiguous(self, pairs: pl.DataFrame) -> None:
        shared = pairs.filter(pl.col("claim").is_duplicated())
        if shared.is_empty():
            return
        rows = _marking(shared["row"], self.policies.rows)
        factors = [
            self.policies.cells(name).gather(shared["row"]).alias(str(n)) for n, name in enumerate(self.spec.factors)
        ]
        unlike = shared.select("claim", *factors).unique()["claim"]
        cause = "overlapping periods" if self.options.date and self.spec.claim_periods else "a repeated key"
        if unlike.filter(unlike.is_duplicated()).n_unique() > _MOST_AMBIGUOUS * self._count:
            raise InputError(
                f"Claims that fit several policy rows, through {cause}: {shared['claim'].n_unique():,}. Those rows "
                f"differ in their factors ({self.policies.where(rows)}), so it matters which one has the claim. "
                "Add a column to claims.key, or set claims.date and claims.period to pick the period."
            )
        what = f"that fit several policy rows, through {cause} (policy {self.policies.where(rows)})"
        self._report(_marking(shared["claim"], self._count), what, "Each counts once, on the first such row.")

    def rows(self) -> Indices:
        """Each claim's row among the policies."""
        keys, count = read_keys(self.policies, self.options.key), self._count
        pairs = (
            self.file.keys.with_row_index("claim").join(keys.with_row_index("row"), keys.columns).select("claim", "row")
        )
        if pairs.is_empty():
            claim, policy = (
                quoted("/".join(part or "(empty)" for part in side.row(0))) for side in (self.file.keys, keys)
            )
            raise InputError(
                f"No claim has a policy with the same {listing(map(quoted, self.options.key))}. "
                f"The claims file starts with {claim}, and the policies with {policy}."
            )
        self._report(~_marking(pairs["claim"], count), "with no policy", "They are left out.")
        pairs = self._up_to_as_of(pairs)
        known = _marking(pairs["claim"], count)
        if self.file.days is not None and (periods := self.spec.claim_periods):
            pairs = self._in_period(pairs, self.file.days, periods)
            outside = known & ~_marking(pairs["claim"], count)
            self._report(outside, "dated outside every period of their policy", "They are left out.")
        elif (repeated := keys.is_duplicated().to_numpy()).any():
            self.warnings.append(
                f"Policy rows with a repeated key: {repeated.sum():,}, in {self.policies.where(repeated)}."
            )
        self._check_ambiguous(pairs)
        first, found = pairs.group_by("claim").min(), np.full(count, _NO_ROW)
        found[first["claim"].to_numpy()] = first["row"].to_numpy()
        return found

    def totals(self, row: Indices) -> tuple[Floats, Floats]:
        """Each policy row's count and amount."""
        amounts, placed = self.file.amounts, row != _NO_ROW

        def by_row(values: Floats | Flags) -> Floats:
            return np.bincount(row[placed], values[placed], self.policies.rows).astype(float)

        self._report(placed & (amounts == 0), "with a nil or empty amount", "They do not count as claims.")
        fate = (
            "They are taken as nil."
            if self.spec.negatives_as_nil
            else "They count as recoveries on their policy, not as claims."
        )
        self._report(placed & (amounts < 0), "with a negative amount", fate)
        paid, cap = np.maximum(amounts, 0), self.options.cap or np.inf
        gross = by_row(paid)
        net = gross if self.spec.negatives_as_nil else by_row(amounts)
        # Cents do not cancel exactly in binary.
        net = np.where(np.abs(net) <= 1e-12 * gross, 0, net)
        if (overpaid := net < 0).any():
            self.warnings.append(
                f"Policy rows whose recoveries exceed their claims, by {-net[overpaid].sum():,.2f} in all: "
                f"{overpaid.sum():,}, in {self.policies.where(overpaid)}. They are taken as nil."
            )
        net = np.maximum(net, 0)
        if not net.any():
            raise InputError("No claim with an amount above zero belongs to a policy.")
        capped = np.minimum(by_row(np.minimum(paid, cap)), net)
        loading = float(net.sum() / capped.sum())
        self._report(
            placed & (amounts > cap),
            f"above the cap of {cap:,.10g}",
            f"The excess, {net.sum() - capped.sum():,.2f}, is spread over all prices, "
            f"as a loading of {loading - 1:.1%}.",
        )
        return by_row(amounts > 0) * (net > 0), capped * loading


def _marking(positions: pl.Series, size: int) -> Flags:
    return np.asarray(np.bincount(positions.to_numpy(), minlength=size) > 0)


def join_claims(policies: Table, claims: Table, spec: ModelSpec) -> Table:
    """The policies, with the columns claim_count and claim_amount."""
    options = spec.claims
    assert options is not None
    warnings = [f"In the claims file: {warning}" for warning in claims.layout.warnings]
    warnings += [
        f"The policies' own column {quoted(name)} gives way to the claims file's."
        for name in options.added
        if policies.has(name)
    ]
    file, of_rows = read_claims(claims, options, spec)
    join = _Join(policies, spec, options, file, warnings + of_rows)
    row = join.rows()
    columns = dict(zip((CLAIM_COUNT, CLAIM_AMOUNT), join.totals(row), strict=True))
    joined = policies.with_numbers({name: columns[name] for name in options.added}, join.warnings)
    if file.days is None:
        return joined
    counted = (row != _NO_ROW) & (file.amounts > 0)
    return joined.with_numbers({}, against_claim_dates(Exposure(joined, spec), file.days[counted]))
