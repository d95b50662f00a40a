"""Notices another file that repeats the rows which a model was fitted on, as a cumulative extract does.

The same ids in a later year are no repeat. So the test is whether people come back with the same outcome: nearly all
of those who had a claim, and nearly all of those who had none.
"""

import numpy as np

from insurer_service.models.extract import open_fitted_extract
from insurer_service.models.ready import ReadyModel
from insurer_service.party import Insurer
from insurer_service.portfolios.book import Book
from shared.errors import NotFoundError
from shared.records import Flags

# Short of all, since late claims and corrections change some rows.
_SHARE_THAT_RECURS = 0.9
# With fewer claimants in common, chance could make them all recur.
_FEWEST_CLAIMANTS = 20


def _fitted_book(insurer: Insurer, model: ReadyModel) -> Book | None:
    try:
        return open_fitted_extract(insurer, model).book
    except NotFoundError:
        return None


def rows_of_fitted_people(insurer: Insurer, model: ReadyModel, book: Book) -> Flags:
    """Mark the rows of the people whom the model was fitted on, if `book` repeats their fitted rows.

    Nothing is marked if either file has no ids, or if the model's portfolio has been deleted.
    """
    none = np.zeros(len(book.y), bool)
    own = _fitted_book(insurer, model) if book.spec.id and model.fitted.plan.spec.id else None
    if own is None:
        return none
    ids, own_ids = book.ids.hash().to_numpy(), own.ids.hash().to_numpy()
    # The fits of a combination may not have held out the same people.
    was_fitted = own.fitted if "validation" in model.fitted.summary else own.v > 0
    is_in_both = was_fitted & np.isin(own_ids, ids)
    if (is_in_both & (own.y > 0)).sum() < _FEWEST_CLAIMANTS:
        return none
    for has_claim in (True, False):
        earlier = own_ids[is_in_both & ((own.y > 0) == has_claim)]
        recurring = np.isin(earlier, ids[(book.y > 0) == has_claim])
        if recurring.sum() < _SHARE_THAT_RECURS * len(earlier):
            return none
    # Where everyone has a claim, as in a severity, only the amounts can tell.
    if (own.y[is_in_both] > 0).all() and np.isin(own.y[is_in_both], book.y).mean() < _SHARE_THAT_RECURS:
        return none
    return np.isin(ids, own_ids[was_fitted])
