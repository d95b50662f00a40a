"""Warnings about what could make a review's figures mislead."""

import numpy as np

from insurer_service.models.extract import Extract
from insurer_service.models.overlap import rows_of_fitted_people
from insurer_service.party import Insurer
from insurer_service.reviews.observed import Observed
from shared.errors import counted, percent

# One row is named if it has this share of the claims, and is also this many times the mean claimant's.
_LARGE_SHARE, _LARGE_MULTIPLE = 0.1, 20
_SAME_FILE = "This is the file that the model was fitted on, so the review says nothing about newer business."


def _of_unexposed_claims(extract: Extract) -> list[str]:
    is_lost = (extract.book.v == 0) & (extract.claims > 0)
    if not is_lost.any():
        return []
    share = percent(float(extract.claims[is_lost].sum() / extract.claims.sum()))
    return [f"{share} of the claims have no exposure, in {extract.table.where(is_lost)}. The review leaves them out."]


def _of_a_large_loss(observed: Observed) -> list[str]:
    claims = np.where(observed.is_reviewed, observed.extract.uncapped_claims, 0)
    share = float(claims.max() / claims.sum()) if claims.any() else 0
    if share < _LARGE_SHARE or share * np.count_nonzero(claims) < _LARGE_MULTIPLE:
        return []
    where = observed.extract.table.where(np.arange(len(claims)) == claims.argmax())
    return [f"{percent(share)} of the claims are in {where} alone. That widens the intervals, and can hide a change."]


def claims_warnings(observed: Observed) -> list[str]:
    return _of_unexposed_claims(observed.extract) + _of_a_large_loss(observed)


def overlap_warnings(insurer: Insurer, extract: Extract) -> list[str]:
    if extract.is_fitted_file:
        return [_SAME_FILE]
    rows = int(rows_of_fitted_people(insurer, extract.model, extract.book).sum())
    if not rows:
        return []
    return [
        f"This file repeats rows that the model was fitted on. Those people have {counted(rows, 'row', 'rows')} here. "
        "Repeated rows hide a change, so review the newer periods alone."
    ]
