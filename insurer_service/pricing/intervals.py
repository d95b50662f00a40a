"""Standard errors and 95% intervals, from the TTP's draws of the estimation error."""

from collections.abc import Iterator
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from insurer_service.pricing.draws import EACH_DRAW, ESTIMATE
from insurer_service.pricing.price_list import ids_of
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs, Part, Rating
from insurer_service.pricing.records import Evidence
from insurer_service.transforms.base_levels import against_base
from insurer_service.transforms.factors import NumberFactor
from insurer_service.transforms.transform import Term, Transform
from shared.design.design import Design, distinct, distinct_rows, side_by_side
from shared.design.matrix import Matrix
from shared.errors import InputError
from shared.records import Floats, Indices
from shared.solver.families import link_slope

# A normal 95% interval reaches this many standard errors to each side.
Z = 1.96
_CHUNK_ROWS = 1000
# A margin on the log scale stops here, so that its exponential stays finite.
_LARGEST_LOG_MARGIN = 50
# Independent sources of error are keyed by their part's position. This key is no part's.
_SHARES_ALONE = -1


def _coefficient_errors(evidence: Evidence) -> Floats:
    if evidence.head_errors is None or evidence.rating.parts[0].is_boosted:
        raise InputError("Intervals and coefficients exist for linear heads only, and for a base price.")
    return evidence.head_errors


def _price_errors(part: Part, evidence: Evidence, inputs: Inputs, prices: Floats) -> Floats:
    """Return the errors of one part's best estimates, as (draws, levels, rows). A base price is taken as given.

    By the delta method, each is the error of the linear predictor times the slope of the inverse link.
    """
    matrix = Matrix(inputs.design)

    def scores(errors: Floats) -> Floats:
        draws, levels, width = errors.shape
        return matrix.times(errors.reshape(-1, width)).reshape(draws, levels, -1)

    score_errors = scores(_coefficient_errors(evidence))
    if part.split and evidence.logit_errors is not None:
        # The base price is divided by a power of Σ p ρ, so the error of log Σ p ρ comes off.
        propensities = part.split.groups(inputs.design)
        cost_shares = propensities * prices / np.sum(propensities * prices, axis=0)
        logit_errors = scores(evidence.logit_errors)
        proxy_errors = np.sum(cost_shares * score_errors + (cost_shares - propensities) * logit_errors, axis=1)
        score_errors = score_errors - part.split.power * proxy_errors[:, None]
    offset = inputs.times_offset(np.ones(1))
    return inputs.times_offset(score_errors * link_slope(part.heads.link, prices / offset))


def _standard_errors(rating: Rating, evidence: list[Evidence], inputs: list[Inputs], estimated_shares: bool) -> Floats:
    """Return the standard error of each row's fair price. Parts are taken as independent, and a balance as fixed."""
    prices = [part.prices(part_inputs) for part, part_inputs in zip(rating.parts, inputs, strict=True)]
    sources = {}
    for peril in rating.perils:
        for index in peril:
            # The fair price's derivative by this part's heads is P* times the peril's other parts.
            gradient = np.array(rating.mixing.distribution)[:, None] * np.ones_like(prices[index])
            for other in set(peril) - {index}:
                gradient *= prices[other]
            errors = _price_errors(rating.parts[index], evidence[index], inputs[index], prices[index])
            sources[index] = np.einsum("kn,rkn->rn", gradient, errors)
    if estimated_shares:
        first_fit = evidence[0].result
        # The residual estimator draws P* together with the first part's heads, whose errors partly cancel its own.
        source = 0 if first_fit.estimator == "residual" else _SHARES_ALONE
        sources[source] = sources.get(source, 0) + first_fit.share_errors @ rating.combine(prices)
    variance = sum(np.mean(errors**2, axis=0) for errors in sources.values())
    return np.asarray(abs(rating.mixing.scale) * np.sqrt(variance))


def _distinct_policies(inputs: list[Inputs]) -> tuple[Indices, Indices]:
    """Return one row for each set of policies that are priced alike, and each row's position among those."""
    designs = [part_inputs.design for part_inputs in inputs]
    for part_inputs in inputs:
        no_codes = part_inputs.design.codes[:0]
        for values in (part_inputs.own_price, part_inputs.offset):
            if values is not None:
                designs.append(Design(numbers=values[None], codes=no_codes, sizes=[]))
    return distinct(distinct_rows(side_by_side(designs))[1])


def _fair_price_errors(priced: PricedBook) -> Floats:
    """Return each row's standard error. Policies that are priced alike are worked out once."""
    estimated_shares = priced.plan.spec.pricing.distribution == "empirical"
    representatives, cell = _distinct_policies(priced.inputs)
    by_chunk = []
    for chunk in np.array_split(representatives, ceil(len(representatives) / _CHUNK_ROWS)):
        inputs = [part_inputs.take(chunk) for part_inputs in priced.inputs]
        by_chunk.append(_standard_errors(priced.rating, priced.evidence, inputs, estimated_shares))
    return np.asarray(np.concatenate(by_chunk)[cell])


def price_intervals(priced: PricedBook) -> pl.DataFrame:
    """Return each policy's fair price, with its standard error and 95% interval."""
    error = _fair_price_errors(priced)
    fair = priced.fair
    links = {part.heads.link for part in priced.rating.parts}
    if "identity" in links:
        low = fair - Z * error
        high = fair + Z * error
    else:
        # The interval is normal on the log scale, so that a positive price has a positive lower end.
        factor = np.exp(np.minimum(Z * error / fair, _LARGEST_LOG_MARGIN))
        low = fair / factor
        high = fair * factor
        if links == {"logit"} and priced.single:
            high = np.minimum(high, np.maximum(fair, 1))
    ids = ids_of(priced.book.table, priced.plan.spec.id)
    return pl.DataFrame({"id": ids, "fair_price": fair, "standard_error": error, "low": low, "high": high})


class _Contrast(NamedTuple):
    factor: str
    # None for the base, and for a number.
    level: str | None
    # These have the coefficients' leading axes.
    values: Floats


def _unit(term: Term) -> float:
    """Return what the design has divided a number by, or 1 for a factor with levels."""
    return term.factor.scale if term.labels is None and isinstance(term.factor, NumberFactor) else 1


def _contrasts(transform: Transform, coefficients: Floats) -> Iterator[_Contrast]:
    """Yield the base, and then the effect of each level, number and interaction against it."""
    rebased = against_base(transform, coefficients)
    yield _Contrast("(base)", None, rebased.base)
    for term, effects in rebased.mains:
        labels: list[str | None] = [*term.labels] if term.labels else [None]
        for position, label in enumerate(labels):
            yield _Contrast(term.name, label, effects[..., position] / _unit(term))
    for pair in rebased.pairs:
        first, second = pair.sides
        name = f"{first.name} × {second.name}"
        unit = _unit(first) * _unit(second)
        for row, column in np.ndindex(pair.effects.shape[-2:]):
            levels = [side.labels[position] for side, position in ((first, row), (second, column)) if side.labels]
            yield _Contrast(name, " × ".join(levels) or None, pair.effects[..., row, column] / unit)


def coefficients(evidence: Evidence) -> list[dict[str, Any]]:
    """List each head's coefficients on the link scale: levels against the reference level, and numbers per unit."""
    part = evidence.rating.parts[0]
    errors = _coefficient_errors(evidence)
    assert part.heads.coefficients is not None
    # A contrast is linear, so the same one turns the coefficients' errors into its own.
    estimate_and_errors = np.concatenate([part.heads.coefficients[None], errors])
    contrasts = list(_contrasts(part.transform, estimate_and_errors))
    table = []
    for head, group in enumerate(evidence.result.levels):
        for contrast in contrasts:
            variance = np.mean(contrast.values[EACH_DRAW, head] ** 2)
            table.append(
                {
                    "head": group,
                    "factor": contrast.factor,
                    "level": contrast.level,
                    "estimate": float(contrast.values[ESTIMATE, head]),
                    "standard_error": float(np.sqrt(variance)),
                }
            )
    return table
