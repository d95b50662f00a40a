"""What each group overpays in a year."""

from typing import Any

import numpy as np

from insurer_service.audit.gaps import ByLevel
from insurer_service.portfolios.book import Book
from insurer_service.pricing.draws import ESTIMATE
from shared.messages import GroupAudit


def _is_severity(book: Book) -> bool:
    """Return whether the exposure counts claims, and not years."""
    return book.spec.family == "gamma" and book.spec.exposure is not None and not (book.v % 1).any()


def yearly_overpayments(book: Book, audit: GroupAudit, overcharges: ByLevel) -> dict[str, Any] | None:
    """Return what each group overpays, in the premium's own currency, or None for a severity model.

    A year is the book's exposure, with at most one year for each id.
    """
    if _is_severity(book):
        return None
    in_a_year = float(np.minimum(np.bincount(book.person, book.v), 1).sum())
    audited_exposure = float(book.v[book.fitted].sum()) * audit.share_of_rows
    to_a_year = in_a_year / audited_exposure
    group_exposure = audit.exposure[ESTIMATE].tolist()
    group_premiums = audit.premiums[ESTIMATE].tolist()
    groups: dict[str, Any] = {}
    for (level, overcharge), exposure, premiums in zip(
        overcharges.items(), group_exposure, group_premiums, strict=True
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
