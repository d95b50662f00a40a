"""Joins a file of claims to the policies. Each claim lands on one row at most, and every other is reported."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from insurer_service.spec import CLAIM_AMOUNT, CLAIM_COUNT, Claims, ExposureDates, ModelSpec
from shared.errors import InputError, listing, quoted
from shared.records import Flags, Floats, Indices
from shared.tables.dates import read_days
from shared.tables.labels import canonical_ids, require_unrounded
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.table import Table

_NO_ROW = -1
# Above this share of the claims, putting them on the first of several unlike rows would bend the prices.
_MOST_AMBIGUOUS = 0.01


@dataclass(frozen=True)
class _ClaimsFile:
    keys: pl.DataFrame
    amounts: Floats
    days: Floats | None


def _keys(table: Table, names: list[str]) -> pl.DataFrame:
    columns = (canonical_ids(require_unrounded(table, name)).str.normalize("NFC") for name in names)
    return pl.DataFrame({f"key {number}": column for number, column in enumerate(columns)})


def _read(claims: Table, options: Claims, periods: ExposureDates | None) -> _ClaimsFile:
    try:
        amounts = np.ones(claims.rows)
        if options.amount:
            amounts = np.nan_to_num(
                require_readable(claims, options.amount, try_numbers(claims, options.amount)).values
            )
        order = options.order or (periods.order if periods else None)
        days = read_days(claims, [options.date], order, "claims")[0] if options.date else None
        return _ClaimsFile(_keys(claims, options.key), amounts, days)
    except InputError as error:
        raise InputError(f"In the claims file: {error}") from None


@dataclass(frozen=True)
class _Join:
    policies: Table
    claims: Table
    spec: ModelSpec
    options: Claims
    file: _ClaimsFile
    warnings: list[str]

    def _report(self, marked: Flags, what: str, fate: str) -> None:
        if count := int(marked.sum()):
            total = self.file.amounts[marked].sum()
            worth = f", worth {total:,.2f}" if self.options.amount and total else ""
            self.warnings.append(
                f"Claims {what}: {count:,}{worth}, in {self.claims.where(marked)} of the claims file. {fate}"
            )

    def _in_period(self, pairs: pl.DataFrame, days: Floats, periods: ExposureDates) -> pl.DataFrame:
        """A claim on the day of a renewal belongs to the period that starts then."""
        section = "claims.period" if self.options.period else "exposure_dates"
        start, end = read_days(self.policies, [periods.start, periods.end], periods.order, section)
        day, row = days[pairs["claim"].to_numpy()], pairs["row"].to_numpy()
        inside = pairs.with_columns(is_last_day=day == end[row]).filter((start[row] <= day) & (day <= end[row]))
        return inside.filter(pl.col("is_last_day") == pl.col("is_last_day").min().over("claim")).drop("is_last_day")

    def _check_ambiguous(self, pairs: pl.DataFrame) -> None:
        shared = pairs.filter(pl.col("claim").is_duplicated())
        if shared.is_empty():
            return
        rows = _marking(shared["row"], self.policies.rows)
        factors = [
            self.policies.cells(name).gather(shared["row"]).alias(str(n)) for n, name in enumerate(self.spec.factors)
        ]
        unlike = shared.select("claim", *factors).unique()["claim"]
        cause = "overlapping periods" if self.options.date else "a repeated key"
        if unlike.filter(unlike.is_duplicated()).n_unique() > _MOST_AMBIGUOUS * self.claims.rows:
            raise InputError(
                f"Claims that fit several policy rows, through {cause}: {shared['claim'].n_unique():,}. Those rows "
                f"differ in their factors ({self.policies.where(rows)}), so it matters which one has the claim. "
                "Add a column to claims.key, or set claims.date to pick the period."
            )
        what = f"that fit several policy rows, through {cause} (policy {self.policies.where(rows)})"
        self._report(_marking(shared["claim"], self.claims.rows), what, "Each counts once, on the first such row.")

    def rows(self) -> Indices:
        """Each claim's row among the policies."""
        keys, count = _keys(self.policies, self.options.key), self.claims.rows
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
        known = _marking(pairs["claim"], count)
        self._report(~known, "with no policy", "They are left out.")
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
    join = _Join(policies, claims, spec, options, _read(claims, options, spec.claim_periods), warnings)
    columns = dict(zip((CLAIM_COUNT, CLAIM_AMOUNT), join.totals(join.rows()), strict=True))
    return policies.with_numbers({name: columns[name] for name in options.added}, warnings)
