"""Finds how a file of claims joins the policies."""

from dataclasses import dataclass

import numpy as np

from fairpremium.inspecting import names
from fairpremium.inspecting.columns import Column
from fairpremium.inspecting.names import Guess, named
from shared.errors import InputError, quoted
from shared.tables.labels import canonical_ids
from shared.tables.table import Table
from shared.tables.text import fold

_FEWEST_MATCHED = 0.5


@dataclass(frozen=True)
class ClaimsFile:
    """The guesses are of the claims file's columns."""

    key: Guess
    id: Guess | None
    amount: Guess | None
    date: Guess | None
    others: list[Column]
    # Stands in for a response: whether each policy row's key has a claim.
    claimed: Column


def _guess_key(policies: Table, of_policies: list[Column], claims: Table, of_claims: list[Column]) -> Guess:
    """The column of both files that tells policies apart best."""
    found = []
    for own in sorted(of_policies, key=lambda column: -column.distinct):
        if own.kind not in ("date", "unclear") and own.distinct > policies.rows / 50:
            known = canonical_ids(policies.cells(own.name)).unique().implode()
            for other in (each for each in of_claims if each.kind not in ("date", "unclear")):
                share = canonical_ids(claims.cells(other.name)).is_in(known).fill_null(False).sum() / claims.rows
                found += [(own, other, share)] if share >= _FEWEST_MATCHED else []
    for own, other, share in found:
        if fold(own.name) == fold(other.name):
            return Guess(other, f"both files have it, and {share:.0%} of the claims find a policy", share >= 0.95)
    hint = (
        f" Rename its {quoted(found[0][1].name)} to {quoted(found[0][0].name)} if that is the policy." if found else ""
    )
    raise InputError(f"The claims file has no column with the name and the values of one of the policies'.{hint}")


def _guess_id(columns: list[Column], rows: int) -> Guess | None:
    candidates = [
        each for each in columns if each.distinct > rows / 10 and (each.whole or each.kind in ("text", "levels"))
    ]
    ids = [each for each in candidates if named(each, names.CLAIM_ID, names.ID)]
    for column in ids:
        if named(column, names.CLAIM):
            return Guess(
                column, f"its name says a claim's number, and it has {column.distinct:,} values in {rows:,} rows"
            )
    return Guess(ids[0], "its name says a number, which may be the claim's", False) if ids else None


def _guess_amount(columns: list[Column]) -> Guess | None:
    numbers = [each for each in columns if each.kind == "number" and each.distinct > 2 and not each.has_text]
    amounts = [each for each in numbers if named(each, names.AMOUNT, "payment$")]
    # The incurred amount includes what is not yet paid.
    amounts.sort(key=lambda column: not named(column, "incurred|total"))
    if len(amounts) > 1:
        return Guess(amounts[0], f"its name says an amount; so does {', '.join(a.name for a in amounts[1:4])}", False)
    if amounts:
        return Guess(amounts[0], "its name says an amount")
    with_cents = [each for each in numbers if not each.whole]
    return Guess(with_cents[0], "no name says an amount, but it has fractions", False) if with_cents else None


def _guess_date(columns: list[Column]) -> Guess | None:
    dated = [each for each in columns if each.kind == "date" and np.isfinite(each.days).all()]
    if occurred := [each for each in dated if named(each, names.OCCURRED)]:
        return Guess(occurred[0], "its name says when the claim occurred")
    if len(dated) == 1:
        return Guess(dated[0], "it is the only date", not named(dated[0], names.AFTER_A_CLAIM, "paid|pay"))
    if not dated:
        return None
    earliest = min(dated, key=lambda column: float(column.days.mean()))
    return Guess(earliest, "it is the earliest of the dates, as the day of the loss would be", False)


def guess_claims(policies: Table, of_policies: list[Column], claims: Table, of_claims: list[Column]) -> ClaimsFile:
    key = _guess_key(policies, of_policies, claims, of_claims)
    free = [column for column in of_claims if column is not key.column]
    claim_id = _guess_id(free, claims.rows)
    free = [column for column in free if claim_id is None or column is not claim_id.column]
    amount, date = _guess_amount(free), _guess_date(free)
    others = [column for column in free if column not in [guess.column for guess in (amount, date) if guess]]
    claimants = canonical_ids(claims.cells(key.column.name)).unique().implode()
    flags = canonical_ids(policies.cells(key.column.name)).is_in(claimants).fill_null(False).to_numpy()
    claimed = Column("the claims file", "number", 0, 2, "", flags + 1, flags.astype(float))
    return ClaimsFile(key, claim_id, amount, date, others, claimed)
