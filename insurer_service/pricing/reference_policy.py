"""Prices the reference policy in each level of one factor, which shows that factor's effect with all else equal."""

import numpy as np

from insurer_service.pricing.rating import Inputs, OwnModel, Rating
from insurer_service.transforms.factors import LevelFactor
from shared.records import Floats


def inputs_along(model: OwnModel, varied: dict[str, np.ndarray], rows: int) -> Inputs:
    """Every factor that is not `varied` is at its reference, and any base price or offset is 1."""
    values = {factor.name: factor.from_values([factor.reference]).repeat(rows) for factor in model.transform.factors}
    values |= {multiplier.name: np.ones(rows) for multiplier in model.multipliers}
    return model.inputs(values | varied, rows)


def prices_along(rating: Rating, factor: LevelFactor) -> tuple[Floats, Floats]:
    """Return the fair and the unaware price in each of the factor's levels."""
    spellings: dict[int | None, str] = {code: spelling for spelling, code in factor.codes.items()}
    levels = [spellings.get(code, "") for code in range(len(factor.labels))]
    inputs = []
    for part in rating.parts:
        varied = {own.name: own.from_values(levels) for own in part.transform.factors if own.name == factor.name}
        inputs.append(inputs_along(part, varied, len(levels)))
    return rating.mixing.fair(rating.best_estimates(inputs)), rating.unaware(inputs)
