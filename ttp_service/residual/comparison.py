"""Compares another estimator's proxy effect with the residual estimator's, which a placebo does not fool."""

from collections.abc import Callable

import numpy as np

from shared.design.matrix import Matrix
from shared.messages import CrossCheck, FitRequest, FitResult
from shared.options import FitOptions
from shared.records import Floats
from shared.solver.families import link_slope
from ttp_service.residual.effect import Effect, at_same_total, root_mean_square
from ttp_service.residual.estimation import ResidualFit
from ttp_service.results.released import rounded


def _like_for_like(request: FitRequest) -> FitRequest:
    """Return the request for the residual fit that is the fairest comparison.

    A network can follow the proxy effect beyond the main effects, as boosted heads do.
    """
    if request.options.is_neural:
        assert request.flexible is not None
        return request.model_copy(update={"options": FitOptions(heads="boosted"), "premiums": request.flexible[None]})
    return request.model_copy(update={"options": FitOptions()})


def _variance_of_moves(result: FitResult, errors: Floats, prices: Floats, effect: Effect) -> float:
    """Return the mean variance of the other estimator's moves, from draws of its coefficients' `errors`.

    A move is Σ (P*_d − p_d) μ_d over the mean price, and its error follows by the delta method.
    """
    shares = np.array(result.shares)
    slopes = link_slope(result.heads.link, prices)
    gradients = (shares[:, None] - effect.propensities) * slopes / (shares @ prices).mean()
    matrix = Matrix(effect.design)
    move_errors = sum(gradient * matrix.times(errors[:, level]) for level, gradient in enumerate(gradients))
    return float(np.mean(np.square(move_errors)))


def compare_with_residual(
    result: FitResult, request: FitRequest, fit_of: Callable[[FitRequest], ResidualFit], generator: np.random.Generator
) -> FitResult:
    """Add the residual estimator's verdict on the effect to the result, and how far the two estimators differ."""
    fit = fit_of(_like_for_like(request))
    effect = Effect(fit, fit.errors(generator))
    prices = result.heads.prices(effect.design)
    unaware = request.unaware[~request.held_out][effect.sample]
    moves = at_same_total(np.array(result.shares) @ prices, unaware)

    variance = float(np.mean(effect.move_errors**2))
    if result.coefficient_errors is not None:
        # The two share much of their error, so the larger of the two bounds what chance can explain.
        variance = max(variance, _variance_of_moves(result, result.coefficient_errors, prices, effect))
    check = CrossCheck(
        difference=rounded(root_mean_square(moves - effect.moves), digits=2),
        expected=rounded(float(np.sqrt(variance)), digits=2),
    )
    return result.model_copy(update={"proxy_effect": effect.summary(), "residual_check": check})
