"""From the rows of a claims file to claims. A system may store one claim as several rows."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from insurer_service.spec import Claims, ExposureDates, ModelSpec
from shared.design.design import distinct
from shared.errors import InputError, quoted
from shared.records import Flags, Floats, Indices
from shared.tables.dates import read_days
from shared.tables.labels import canonical_ids, require_unrounded
from shared.tables.numbers import require_readable, try_numbers
from shared.tables.table import LINE, Table


@dataclass(frozen=True)
class ClaimRows:
    # Only for its row numbers. A claim that had several rows has the number of its first.
    lines: Table
    keys: pl.DataFrame
    amounts: Floats
    days: Floats | None

    def take(self, rows: Indices) -> "ClaimRows":
        lines = Table(self.lines.layout, self.lines.frame.select(LINE)[rows])
        return ClaimRows(lines, self.keys[rows], self.amounts[rows], None if self.days is None else self.days[rows])

    def where(self, marked: Flags) -> str:
        return f"{self.lines.where(marked)} of the claims file"


def read_keys(table: Table, names: list[str]) -> pl.DataFrame:
    columns = (canonical_ids(require_unrounded(table, name)).str.normalize("NFC") for name in names)
    return pl.DataFrame({f"key {number}": column for number, column in enumerate(columns)})


def _is_repeat(frame: pl.DataFrame) -> Flags:
    return ~frame.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()


def _read(table: Table, options: Claims, spec: ModelSpec) -> ClaimRows:
    amounts = np.ones(table.rows)
    if options.amount:
        amounts = np.nan_to_num(require_readable(table, options.amount, try_numbers(table, options.amount)).values)
    periods = spec.claim_periods
    order = options.order or (periods.order if isinstance(periods, ExposureDates) else None)
    days = read_days(table, [options.date], order, "claims")[0] if options.date else None
    return ClaimRows(table, read_keys(table, options.key), amounts, days)


def _copies(table: Table, rows: ClaimRows, options: Claims) -> Flags:
    """Mark the rows that repeat an earlier one in every column. An amount or a key may be spelled another way."""
    compared = table.all_cells(without=[*options.key, *filter(None, [options.amount])])
    return _is_repeat(rows.keys.with_columns(*compared, amount=rows.amounts))


def _warn_of_repeats(rows: ClaimRows, is_copy: Flags) -> list[str]:
    if not is_copy.any():
        return []
    return [
        f"Claims that repeat an earlier row exactly: {is_copy.sum():,} of {len(is_copy):,}, in {rows.where(is_copy)}. "
        "Each counts as a claim of its own. If they are copies, set claims.id to the column of claim numbers, or "
        "remove them."
    ]


def _warn_of_ids(rows: ClaimRows, ids: pl.Series, name: str) -> list[str]:
    """Of ids that do not tell which rows are one claim."""
    warnings = []
    if (empty := ids.is_null().to_numpy()).any():
        warnings.append(
            f"Claims with an empty {quoted(name)}: {empty.sum():,}, in {rows.where(empty)}. Each row counts as a claim."
        )
    on_policies = rows.keys.with_columns(id=ids).drop_nulls("id").unique()["id"]
    shared = on_policies.filter(on_policies.is_duplicated()).unique()
    if len(shared):
        marked = ids.is_in(shared.implode()).fill_null(False).to_numpy()
        warnings.append(
            f"Claim ids that appear on several policies: {len(shared):,}, in {rows.where(marked)}. "
            "Each of those policies counts a claim of its own."
        )
    return warnings


def _combined(rows: ClaimRows, ids: pl.Series, has_amounts: bool) -> tuple[ClaimRows, list[str]]:
    """Rows with one id on one policy become one claim, with the sum of their amounts and the earliest date."""
    own_number = pl.when(pl.col("id").is_null()).then(pl.int_range(pl.len()))
    identities = rows.keys.with_columns(id=ids).with_columns(own_number=own_number)
    first_rows = identities.with_row_index("row").select(pl.col("row").min().over(identities.columns))
    first, claim = distinct(first_rows.to_series().to_numpy().astype(np.int64))
    if len(first) == len(claim):
        return rows, []
    claims = rows.take(first)
    if has_amounts:
        net, gross = np.bincount(claim, rows.amounts), np.bincount(claim, np.abs(rows.amounts))
        # Cents do not cancel exactly in binary.
        claims = replace(claims, amounts=np.where(np.abs(net) <= 1e-12 * gross, 0, net))
    if rows.days is not None and claims.days is not None:
        np.minimum.at(claims.days, claim, rows.days)
    has_several = np.bincount(claim) > 1
    warnings = [
        f"Claims with several rows that differ: {has_several.sum():,}, with {has_several[claim].sum():,} rows, in "
        f"{rows.where(has_several[claim])}. Each counts once"
        + (". Its amounts are added up as payments, so they must not be running totals." if has_amounts else ".")
    ]
    used = [pl.Series(name, x) for name, x in (("amount", rows.amounts), ("day", rows.days)) if x is not None]
    if has_amounts and (alike := _is_repeat(identities.with_columns(used)) & (rows.amounts != 0)).any():
        warnings.append(
            f"Payments that equal an earlier one of their claim, and differ only in columns that the spec does not "
            f"use: {alike.sum():,}, worth {rows.amounts[alike].sum():,.2f}, in {rows.where(alike)}. They are added. "
            "If they are copies, remove them."
        )
    return claims, warnings


def _by_id(table: Table, rows: ClaimRows, name: str, options: Claims) -> tuple[ClaimRows, list[str]]:
    ids = read_keys(table, [name]).to_series()
    warnings = _warn_of_ids(rows, ids, name)
    is_copy = _copies(table, rows, options) & ids.is_not_null().to_numpy()
    if is_copy.any():
        warnings.append(
            f"Rows that repeat an earlier row of their claim exactly: {is_copy.sum():,}, in {rows.where(is_copy)}. "
            "They count once."
        )
    kept = np.flatnonzero(~is_copy)
    claims, of_combining = _combined(rows.take(kept), ids.gather(kept), options.amount is not None)
    return claims, warnings + of_combining


def read_claims(table: Table, options: Claims, spec: ModelSpec) -> tuple[ClaimRows, list[str]]:
    """Return one row for each claim, and warnings that count what was combined."""
    try:
        rows = _read(table, options, spec)
        if options.id:
            return _by_id(table, rows, options.id, options)
    except InputError as error:
        raise InputError(f"In the claims file: {error}") from None
    # In a file of keys alone, a repeat is simply a policy's second claim.
    has_details = len(table.names) > len(options.key)
    return rows, _warn_of_repeats(rows, _copies(table, rows, options)) if has_details else []
