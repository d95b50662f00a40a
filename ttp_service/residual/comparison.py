"""Holds another estimator's proxy effect against the residual estimator's, which a placebo does not fool."""

from collections.abc import Callable

import numpy as np

from shared.design.matrix import Matrix
from shared.messages import CrossCheck, FitRequest, FitResult
from shared.options import FitOptions
from shared.solver.families import link_slope
from ttp_service.residual.effect import Effect, at_same_total, root_mean_square
from ttp_service.residual.estimation import ResidualFit
from ttp_service.results.released import rounded


def _like_for_like(request: FitRequest) -> FitRequest:
    """A network can follow the proxy effect beyond the main effects, as boosted heads do."""
    if request.options.is_neural:
        assert request.flexible is not None
        return request.model_copy(update={"options": FitOptions(heads="boosted"), "premiums": request.flexible[None]})
    return request.model_copy(update={"options": FitOptions()})


def compare_with_residual(
    result: FitResult, request: FitRequest, fit_of: Callable[[FitRequest], ResidualFit], generator: np.random.Generator
) -> FitResult:
    """Adds the residual estimator's verdict on the effect, and how far the two differ."""
    fit = fit_of(_like_for_like(request))
    effect, shares = Effect(fit, fit.errors(generator)), np.array(result.shares)
    design = effect.design
    prices = result.heads.prices(design)
    moves = at_same_total(shares @ prices, request.premiums[0, ~request.held_out][effect.chosen])
    variance = np.mean(effect.move_errors**2)
    if (errors := result.coefficient_errors) is not None:
        # The two share much of their error, so the larger of the two bounds what chance can explain.
        pulls = (shares[:, None] - effect.groups) * link_slope(result.heads.link, prices) / (shares @ prices).mean()
        matrix = Matrix(design)
        own = sum(pull * matrix.times(errors[:, level]) for level, pull in enumerate(pulls))
        variance = max(variance, np.mean(np.square(own)))
    difference = rounded(root_mean_square(moves - effect.moves), 2)
    check = CrossCheck(difference=difference, expected=rounded(float(np.sqrt(variance)), 2))
    return result.model_copy(update={"proxy_effect": effect.summary(), "residual_check": check})
