"""Both models' deviance on the same claims, which neither of them was fitted on."""

from typing import Any

import numpy as np

from insurer_service.comparison.pair import Pair
from insurer_service.models.extract import Extract
from insurer_service.models.overlap import rows_of_fitted_people
from insurer_service.party import Insurer
from insurer_service.portfolios.book import read_rows
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.partly import PartlyPriced
from shared.errors import InputError
from shared.records import Flags, Floats

_NOTHING_UNSEEN = (
    "No policy here was held out of both fits. Give both specs the same holdout and seed, or compare the models on a "
    "newer portfolio that does not repeat the fitted rows."
)


def _unseen_by(insurer: Insurer, side: Extract, lead: Extract) -> Flags:
    """Mark the rows that this model was not fitted on."""
    if not side.is_fitted_file:
        return ~rows_of_fitted_people(insurer, side.model, lead.book)
    if not side.spec.holdout:
        return np.zeros(side.policies.rows, bool)
    if side.model.fitted.summary.get("validation") is None:
        raise InputError(f"The model {side.model.id} combines fits that may not have held out the same policies.")
    return read_rows(side.table, side.spec).held_out


def _predicts_counts(side: Extract) -> bool:
    fitted = side.model.fitted
    return all(plan.spec.counts_claims for plan in fitted.part_plans) and fitted.plan.spec.counts_claims


def _row_deviances(pair: Pair, side: Extract, rows: Flags) -> Floats:
    lead, rating = pair.lead, side.model.rating
    claims, exposure = lead.claims[rows], lead.book.v[rows]
    prices = PartlyPriced(rating, pair.table_of(side), at_own_controls=True).fair[rows]
    if rating.is_alternative or any(part.base_price for part in rating.parts):
        # Such a price holds loadings, and may be in money while the claims are counts. Only its shape is scored.
        prices = prices * claims.sum() / (prices @ exposure)
    family = lead.spec.loss_family
    if lead.is_combination and not _predicts_counts(lead):
        family = lead.spec.model_copy(update={"family": "tweedie"}).loss_family
    with np.errstate(all="ignore"):
        return family.deviance(claims, exposure, prices)


def held_out_deviance(insurer: Insurer, pair: Pair) -> dict[str, Any]:
    """Return each model's mean deviance, and a 95% interval for their difference. Lower is better.

    The interval pairs the two models on each person. An InputError says why there is no such figure.
    """
    book = pair.lead.book
    if _predicts_counts(pair.old) != _predicts_counts(pair.new):
        raise InputError("One model predicts numbers of claims and the other amounts.")
    is_unseen = _unseen_by(insurer, pair.old, pair.lead) & _unseen_by(insurer, pair.new, pair.lead)
    rows = is_unseen & pair.is_compared & (book.v > 0)
    if not rows.any():
        raise InputError(_NOTHING_UNSEEN)
    old, new = _row_deviances(pair, pair.old, rows), _row_deviances(pair, pair.new, rows)
    if not np.isfinite(old.sum() + new.sum()):
        raise InputError("Some price lies outside the range that the claims' distribution allows.")
    exposure = book.v[rows]
    difference = float((new - old).sum() / exposure.sum())
    by_person = np.bincount(book.person[rows], new - old - difference * exposure)
    margin = Z * float(np.linalg.norm(by_person) / exposure.sum())
    return {
        "rows": int(rows.sum()),
        "old": float(old.sum() / exposure.sum()),
        "new": float(new.sum() / exposure.sum()),
        "difference": {"estimate": difference, "low": difference - margin, "high": difference + margin},
    }
