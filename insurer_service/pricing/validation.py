"""How well a price predicts claims."""

import numpy as np

from shared.records import Floats
from shared.solver.families import Family


def gini(y: Floats, v: Floats, prices: Floats) -> float:
    """Return one less twice the area under the Lorenz curve of claims, with exposure ordered by price."""
    _, rank = np.unique(prices, return_inverse=True)
    exposure = np.bincount(rank, v) / v.sum()
    claims = np.bincount(rank, y) / y.sum()
    return float(1 - exposure @ (2 * np.cumsum(claims) - claims))


def score_price(family: Family, y: Floats, v: Floats, prices: Floats) -> dict[str, float | None]:
    """Return the mean deviance and the Gini index.

    Each is None where it is undefined, as a deviance is for a balanced probability above 1.
    """
    with np.errstate(all="ignore"):
        scores = {"deviance": float(family.deviance(y, v, prices).sum() / v.sum()), "gini": gini(y, v, prices)}
    return {name: score if np.isfinite(score) else None for name, score in scores.items()}
