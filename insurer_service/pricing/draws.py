"""Linear heads fitted to the claims, under each draw of their errors. They need the residual estimator."""

from dataclasses import dataclass

import numpy as np

from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs
from insurer_service.pricing.records import Evidence
from shared.design.bands import with_bands
from shared.design.design import spread_evenly
from shared.design.matrix import Matrix
from shared.messages import GroupModel
from shared.records import Floats, Indices
from shared.solver.families import inverse_link

_MOST_ROWS, _FEWEST_ROWS, _MOST_PRICES = 3000, 500, 12_000
_STAGGER = 97


def staggered(errors: Floats, part: int) -> Floats:
    """Fits with one seed get the same random numbers, but their errors are independent."""
    return np.roll(errors, _STAGGER * part, axis=0)


def has_draws(priced: PricedBook) -> bool:
    return all(
        each.result.claim_errors is not None
        and (each.result.linear_heads is not None or not each.fitted_part.is_boosted)
        for each in priced.evidence
    )


@dataclass(frozen=True)
class Drawn:
    """Each has (draws, rows) last, the estimate first. Controls are as fitted, and there is no balance."""

    best_estimates: Floats
    fair: Floats
    # The GLM that ignores the groups.
    unaware: Floats
    # p(d given x̃), which is there for an audit.
    groups: Floats | None


def _added(estimate: Floats, errors: Floats | None, number: int, draws: int) -> Floats:
    assert errors is not None
    return np.concatenate([estimate[None], estimate + staggered(errors, number)[:draws]])


def _scores(matrix: Matrix, coefficients: Floats) -> Floats:
    """From (draws, levels, width) to (levels, draws, rows)."""
    by_level = np.moveaxis(coefficients, 1, 0)
    return matrix.times(by_level.reshape(-1, matrix.width)).reshape(*by_level.shape[:2], -1)


def _part(evidence: Evidence, inputs: Inputs, number: int, draws: int) -> tuple[Floats, Floats]:
    part, result, matrix = evidence.fitted_part, evidence.result, Matrix(inputs.design)
    glm = (evidence.glm or part.unaware).members[0].layers[0][0]
    unaware = inverse_link(part.unaware.link, matrix.times(_added(glm, result.claim_errors, number, draws)))
    if result.linear_heads is None:
        heads = _added(part.heads.members[0].layers[0], result.coefficient_errors, number, draws)
    else:
        heads = _added(result.linear_heads[0], result.linear_heads[1:], number, draws)
    prices = inverse_link(part.heads.link, _scores(matrix, heads))
    # A base price is what is being judged, so its heads, which are relativities, multiply the GLM.
    return inputs.times_offset(prices * unaware if part.base_price else prices), inputs.times_offset(unaware)


def _groups(model: GroupModel, inputs: Inputs, draws: int) -> Floats:
    matrix = Matrix(with_bands(inputs.design, model.band_edges))
    logits = _scores(matrix, _added(model.logits[0], model.logits[1:], 0, draws))
    odds = np.exp(logits - logits.max(axis=0))
    return np.asarray(odds / odds.sum(axis=0))


def _drawn(priced: PricedBook, inputs: list[Inputs], draws: int) -> Drawn:
    rating, first = priced.rating, priced.evidence[0].result
    parts = [
        _part(evidence, own, n, draws) for n, (evidence, own) in enumerate(zip(priced.evidence, inputs, strict=True))
    ]
    best_estimates, unaware = (rating.combine(side) for side in zip(*parts, strict=True))
    shares = np.tile(rating.mixing.distribution, (1 + draws, 1))
    if priced.plan.spec.pricing.distribution == "empirical":
        shares[1:] += first.share_errors[:draws]
    groups = _groups(first.group_model, inputs[0], draws) if first.group_model else None
    return Drawn(best_estimates, np.einsum("rk,krn->rn", shares, best_estimates), unaware, groups)


def estimates(priced: PricedBook) -> Drawn:
    """For every row, with no draws."""
    return _drawn(priced, priced.as_fitted.inputs, 0)


def sampled(priced: PricedBook) -> tuple[Indices, Drawn]:
    """All the draws, for rows of equal weight that are spread over the exposure and the prices."""
    count = int(np.clip(_MOST_PRICES // len(priced.rating.levels), _FEWEST_ROWS, _MOST_ROWS))
    order = np.argsort(priced.as_fitted.fair, kind="stable")
    rows = order[spread_evenly(priced.book.v[order], count)]
    draws = len(priced.evidence[0].result.share_errors)
    return rows, _drawn(priced, [own.take(rows) for own in priced.as_fitted.inputs], draws)
