"""The default: one generalised linear model."""

from insurer_service.portfolios.book import Book
from insurer_service.spec import ModelSpec
from insurer_service.unaware.interface import TrainingData, UnawareFit
from shared.design.design import Design
from shared.heads.heads import Heads
from shared.solver.mixture import Credibility, fit_single


def _credibility(spec: ModelSpec) -> Credibility:
    """The GLM is shrunk as the heads are, so that the two prices differ by the attribute's effect alone."""
    if spec.fit.estimator == "residual":
        return "every factor"
    if spec.fit.estimator == "corrected-risk" and not spec.fit.penalty:
        return "none"
    return "many levels"


def fit_glm(book: Book, fitted_design: Design) -> Heads:
    family, rows = book.spec.loss_family, book.fitted_rows
    coefficients = fit_single(fitted_design, book.y[rows], book.v[rows], family, credibility=_credibility(book.spec))
    return Heads.linear(family.link, coefficients)


def is_asked_for(spec: ModelSpec) -> bool:
    return True


def fit(data: TrainingData) -> UnawareFit:
    return UnawareFit(data.glm, prices=data.glm.unaware.prices(data.design)[0])
