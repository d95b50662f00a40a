"""What each group overpays in a year."""

from typing import Any

import numpy as np

from insurer_service.audit.gaps import ByLevel
from insurer_service.portfolios.book import Book
from shared.messages import GroupAudit


def _is_severity(book: Book) -> bool:
    """Whether the exposure counts claims, and not years."""
    return book.spec.family == "gamma" and book.spec.exposure is not None and not (book.v % 1).any()


def yearly_overpayments(book: Book, audit: GroupAudit, overcharges: ByLevel) -> dict[str, Any] | None:
    """In the premium's own currency. A year is the book's exposure, with at most one year for each id."""
    if _is_severity(book):
        return None
    in_a_year = float(np.minimum(np.bincount(book.person, book.v), 1).sum())
    to_a_year = in_a_year / (float(book.v[book.fitted].sum()) * audit.share_of_rows)
    groups: dict[str, Any] = {}
    for (level, overcharge), exposure, premiums in zip(
        overcharges.items(), audit.exposure[0].tolist(), audit.premiums[0].tolist(), strict=True
    ):
        if overcharge is None:
            groups[level] = None
            continue
        # A premium that is 25% too high is one fifth overpaid.
        per_policy = {end: premiums / exposure * value / (1 + value) for end, value in overcharge.items()}
        policy_years = exposure * to_a_year
        total = {end: value * policy_years for end, value in per_policy.items()}
        groups[level] = {"policy_years": policy_years, "per_policy": per_policy, "total": total}
    return groups
