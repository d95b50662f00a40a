"""Works out the prices of linear heads under each draw of their errors. This needs the residual estimator.

An array of shape (1 + draws, ...) has the estimate in row 0. Each later row is the estimate plus one random draw of
its error, so any figure gets its standard error from being worked out on every row. Index such an array with
`ESTIMATE` and `EACH_DRAW`. Two arrays from the TTP differ: in `linear_heads` and in a `GroupModel`'s logits, the later
rows are the errors alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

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

ESTIMATE = 0
EACH_DRAW = slice(1, None)

# The sample has about this many prices over all the groups, within these limits on its rows.
_MOST_PRICES = 12_000
_FEWEST_ROWS = 500
_MOST_ROWS = 3000
_STAGGER = 97


def staggered(errors: Floats, part: int) -> Floats:
    """Rotate a part's draws, so that the parts' errors are independent although one seed drew them all."""
    return np.roll(errors, _STAGGER * part, axis=0)


def has_draws(priced: PricedBook) -> bool:
    """Return whether every fit came with linear heads and draws of their errors."""
    for evidence in priced.evidence:
        has_linear_heads = evidence.result.linear_heads is not None or not evidence.fitted_part.is_boosted
        if evidence.result.claim_errors is None or not has_linear_heads:
            return False
    return True


@dataclass(frozen=True)
class Drawn:
    """Prices under each draw. Controls are as fitted, and there is no balance."""

    # (levels, 1 + draws, rows)
    best_estimates: Floats
    # (1 + draws, rows)
    fair: Floats
    # (1 + draws, rows): the GLM that ignores the groups.
    unaware: Floats
    # (levels, 1 + draws, rows): p(d given x̃), which only an audited fit has.
    propensities: Floats | None


class Sample(NamedTuple):
    rows: Indices
    drawn: Drawn


class _PartPrices(NamedTuple):
    best_estimates: Floats
    unaware: Floats


def _with_draws(estimate: Floats, errors: Floats | None, part_number: int, draws: int) -> Floats:
    """Stack the estimate, and then the estimate plus each of the first `draws` errors."""
    assert errors is not None
    drawn = estimate + staggered(errors, part_number)[:draws]
    return np.concatenate([estimate[None], drawn])


def _scores(matrix: Matrix, coefficients: Floats) -> Floats:
    """Turn coefficients of shape (draws, levels, width) into linear predictors of shape (levels, draws, rows)."""
    draws, levels, _ = coefficients.shape
    by_level = np.moveaxis(coefficients, 1, 0)
    return matrix.times(by_level.reshape(-1, matrix.width)).reshape(levels, draws, -1)


def _part_prices(evidence: Evidence, inputs: Inputs, part_number: int, draws: int) -> _PartPrices:
    """Price one part of the premium, such as its frequency, under each draw."""
    part, result = evidence.fitted_part, evidence.result
    matrix = Matrix(inputs.design)
    (glm,) = (evidence.glm or part.unaware).linear_coefficients
    glm_draws = _with_draws(glm, result.claim_errors, part_number, draws)
    unaware = inverse_link(part.unaware.link, matrix.times(glm_draws))

    if result.linear_heads is None:
        heads, errors = part.heads.linear_coefficients, result.coefficient_errors
    else:
        heads, errors = result.linear_heads[ESTIMATE], result.linear_heads[EACH_DRAW]
    head_draws = _with_draws(heads, errors, part_number, draws)
    prices = inverse_link(part.heads.link, _scores(matrix, head_draws))
    if part.base_price:
        # A base price is what is being judged, so its heads, which are relativities, multiply the GLM.
        prices = prices * unaware
    return _PartPrices(inputs.times_offset(prices), inputs.times_offset(unaware))


def _propensities(model: GroupModel, inputs: Inputs, draws: int) -> Floats:
    """Return p, the softmax of the model's logits, under each draw."""
    matrix = Matrix(with_bands(inputs.design, model.band_edges))
    coefficients = _with_draws(model.logits[ESTIMATE], model.logits[EACH_DRAW], part_number=0, draws=draws)
    logits = _scores(matrix, coefficients)
    odds = np.exp(logits - logits.max(axis=0))
    return np.asarray(odds / odds.sum(axis=0))


def _drawn(priced: PricedBook, inputs: list[Inputs], draws: int) -> Drawn:
    rating, first_fit = priced.rating, priced.evidence[0].result
    parts = []
    for number, (evidence, part_inputs) in enumerate(zip(priced.evidence, inputs, strict=True)):
        parts.append(_part_prices(evidence, part_inputs, number, draws))
    best_estimates = rating.combine([part.best_estimates for part in parts])
    unaware = rating.combine([part.unaware for part in parts])

    shares = np.tile(rating.mixing.distribution, (1 + draws, 1))
    if priced.plan.spec.pricing.distribution == "empirical":
        shares[EACH_DRAW] += first_fit.share_errors[:draws]
    propensities = _propensities(first_fit.group_model, inputs[0], draws) if first_fit.group_model else None
    fair = np.einsum("rk,krn->rn", shares, best_estimates)
    return Drawn(best_estimates, fair, unaware, propensities)


def estimates(priced: PricedBook) -> Drawn:
    """Price every row under the estimate alone."""
    return _drawn(priced, priced.fit_inputs, draws=0)


def sampled(priced: PricedBook) -> Sample:
    """Price a sample under all the draws. Its rows have equal weight, and are spread over exposure and prices."""
    count = int(np.clip(_MOST_PRICES // len(priced.rating.levels), _FEWEST_ROWS, _MOST_ROWS))
    order = np.argsort(priced.as_fitted.fair, kind="stable")
    rows = order[spread_evenly(priced.book.v[order], count)]
    inputs = [part_inputs.take(rows) for part_inputs in priced.fit_inputs]
    draws = min(len(evidence.result.share_errors) for evidence in priced.evidence)
    return Sample(rows, _drawn(priced, inputs, draws))
