"""Boosted trees on the raw factors, started from the GLM."""

from insurer_service.pricing.rating import OwnModel
from insurer_service.spec import ModelSpec
from insurer_service.transforms.boosting import QUICK, THOROUGH, BoostingUnavailableError, Effort, fit_trees
from insurer_service.transforms.monotone import Projection, directions, monotone_steps
from insurer_service.transforms.trees import Trees
from insurer_service.unaware.interface import TrainingData, UnawareFit
from shared.heads.heads import Heads
from shared.records import Floats


def _boost(data: TrainingData, start: OwnModel, effort: Effort, monotone: list[int]) -> Trees | None:
    """Return None if trees gain nothing over the model that they start from."""
    book, rows, factors = data.book, data.book.fitted_rows, data.transform.factors
    return fit_trees(
        factors,
        columns=[data.values[factor.name][rows] for factor in factors],
        start=start.unaware.scores(data.fitted_design)[0],
        y=book.y[rows],
        v=book.v[rows],
        person=book.person[rows],
        family=book.spec.loss_family,
        effort=effort,
        seed=book.spec.seed,
        monotone=monotone,
    )


def flexible_price(data: TrainingData, warnings: list[str]) -> Floats:
    """Return m, the price that the residual estimator subtracts from the claims. It is never charged."""
    try:
        trees = _boost(data, data.glm, QUICK, directions(data.transform.factors, {}))
    except BoostingUnavailableError as error:
        trees = None
        warnings.append(f"{error} Until then the GLM stands in for the trees, so an interaction may pass for a proxy.")
    return data.glm.with_trees(trees, data.values, data.design)


def _monotone_glm(data: TrainingData) -> OwnModel | None:
    """Return the nearest GLM that is monotone as the spec asks, or None if the spec asks for nothing."""
    book = data.book
    steps = monotone_steps(data.transform, book.spec.transform.monotone)
    if not len(steps):
        return None
    project = Projection.of(steps, data.fitted_design, book.v[book.fitted], book.spec.loss_family)
    coefficients = project(data.glm.unaware.linear_coefficients)
    return OwnModel(transform=data.transform, unaware=Heads.linear("log", coefficients))


def is_asked_for(spec: ModelSpec) -> bool:
    return spec.fit.heads == "boosted"


def fit(data: TrainingData) -> UnawareFit:
    monotone_glm = _monotone_glm(data)
    start = monotone_glm or data.glm
    trees = _boost(data, start, THOROUGH, directions(data.transform.factors, data.book.spec.transform.monotone))
    return UnawareFit(
        start.model_copy(update={"is_boosted": True, "trees": trees}),
        prices=start.with_trees(trees, data.values, data.design),
        is_flexible=monotone_glm is None,
        plain_glm=data.glm.unaware if monotone_glm else None,
    )
