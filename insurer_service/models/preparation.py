"""The insurer's own half of a fit: T, the unaware price, and the request for the TTP."""

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import OwnModel, Part, Rating
from insurer_service.pricing.records import Evidence
from insurer_service.transforms import diagnosis
from insurer_service.transforms.base_price import BasePrice
from insurer_service.transforms.boosting import QUICK, THOROUGH, BoostingUnavailableError, fit_trees
from insurer_service.transforms.learning import learn_factors
from insurer_service.transforms.transform import Transform, Values
from insurer_service.transforms.trees import Trees
from shared import limits
from shared.errors import InputError
from shared.messages import FitRequest, FitResult
from shared.modelling.design import Design
from shared.modelling.heads import Heads
from shared.modelling.mixture import Credibility, fit_single
from shared.modelling.pricing import Mixing
from shared.options import ParityOptions
from shared.records import Floats
from shared.security.pseudonyms import pseudonymise
from shared.tables.text import fold


class Draft(OwnModel):
    warnings: list[str]

    def evidence(self, model: str, result: FitResult) -> Evidence:
        part = Part(**self.own_fields(), model=model, heads=result.heads, split=result.split)
        mixing = Mixing(distribution=result.shares)
        rating = Rating(parts=[part], levels=result.levels, shares=result.shares, mixing=mixing, parity=result.parity)
        return Evidence(rating=rating, result=result, warnings=self.warnings)


def _with_network(book: Book, transform: Transform, values: Values) -> Transform:
    from insurer_service.transforms.network import learn_network

    spec, rows = book.spec, book.fitted
    encoded = transform.encode(values, len(book.y)).take(rows)
    network = learn_network(
        encoded, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.transform.hidden, spec.seed
    )
    return Transform(factors=transform.factors, network=network, send_factors=spec.transform.send_factors)


def _fit_glm(book: Book, design: Design) -> Heads:
    """Shrunk as the heads are, so that the two prices differ by the attribute's effect alone."""
    spec, rows = book.spec, book.fitted
    shrinks: Credibility = "every factor" if spec.fit.estimator == "residual" else "many levels"
    if spec.fit.estimator == "corrected-risk" and not spec.fit.penalty:
        shrinks = "none"
    coefficients = fit_single(design, book.y[rows], book.v[rows], spec.loss_family, credibility=shrinks)
    return Heads.linear(spec.loss_family.link, coefficients)


def _fit_networks(book: Book, design: Design) -> Heads:
    from insurer_service.transforms.network import fit_unaware_networks

    spec, rows = book.spec, book.fitted
    return fit_unaware_networks(
        design, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.fit, spec.seed
    )


def _encoder_groups(book: Book, transform: Transform) -> list[list[int]]:
    groups = [set(map(fold, names)) for names in book.spec.parity.encoders.values()] if book.spec.parity else []
    found = [[index for index, term in enumerate(transform.terms) if fold(term.name) in names] for names in groups]
    return [group for group in found if group]


def _boost(book: Book, own: OwnModel, values: Values, fitted: Design, warnings: list[str]) -> Trees | None:
    spec, rows, factors = book.spec, book.fitted, own.transform.factors
    columns, start = [values[factor.name][rows] for factor in factors], own.unaware.members[0].scores(fitted)[0]
    effort = THOROUGH if spec.fit.heads == "boosted" else QUICK
    try:
        return fit_trees(
            factors, columns, start, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, effort, spec.seed
        )
    except BoostingUnavailableError as error:
        if effort is THOROUGH:
            raise
        warnings.append(f"{error} Until then the GLM stands in for the trees, so an interaction may pass for a proxy.")
        return None


def _own_prices(
    book: Book, transform: Transform, values: Values, design: Design, sends_flexible: bool, warnings: list[str]
) -> tuple[OwnModel, Floats, Floats | None]:
    """The insurer's model, its unaware price, and m where that is another price."""
    spec, fitted = book.spec, design.take(book.fitted)
    glm = own = OwnModel(transform=transform, unaware=_fit_glm(book, fitted))
    if spec.fit.is_neural:
        own = OwnModel(transform=transform, unaware=_fit_networks(book, fitted))
    trees = _boost(book, glm, values, fitted, warnings) if sends_flexible else None
    flexible = glm.with_trees(trees, values, design) if sends_flexible else None
    if spec.fit.heads == "boosted":
        assert flexible is not None
        return own.model_copy(update={"is_boosted": True, "trees": trees}), flexible, None
    if spec.base_price:
        base = BasePrice.of(book.table, spec.base_price)
        return own.model_copy(update={"base_price": base}), base.from_table(book.table), flexible
    return own, own.unaware.prices(design)[0], flexible


def prepare(book: Book, linkage_key: bytes, *, for_residual: bool = True) -> tuple[Draft, FitRequest]:
    """`for_residual` is whether the TTP has that estimator, which is the only use of m."""
    spec, warnings = book.spec, book.warnings()
    transform, values = learn_factors(book, warnings)
    if (width := 1 + sum(len(term.columns) for term in transform.terms)) > limits.COEFFICIENTS // 2:
        raise InputError(f"The factors have {width:,} levels together; the limit is {limits.COEFFICIENTS // 2:,}.")
    if spec.transform.kind == "network" and transform.factors:
        transform = _with_network(book, transform, values)
    design = transform.design(values, len(book.y))
    fitted, y, v = design.take(book.fitted), book.y[book.fitted], book.v[book.fitted]
    warnings += diagnosis.collinear_factors(transform, fitted)
    warnings += diagnosis.one_sided_levels(transform, fitted, spec.loss_family, y, v)
    warnings += diagnosis.lost_factors(transform, values, len(book.y))
    own, unaware, flexible = _own_prices(book, transform, values, design, for_residual, warnings)
    sent = book.v > 0
    premiums = np.array([p[sent] for p in (unaware, book.current_premium()) if p is not None])
    design = design.take(sent)
    if not design.is_sound() or not (np.abs(premiums) <= 1e30).all():
        raise InputError("A held-out row lies too far outside the fitted ones to be priced. Band the numbers.")
    request = FitRequest(
        family=spec.loss_family.name,
        tweedie_power=spec.tweedie_power,
        options=spec.fit,
        parity=spec.parity and ParityOptions(**spec.parity.model_dump(exclude={"encoders"})),
        encoder_groups=_encoder_groups(book, transform),
        seed=spec.seed,
        design=design,
        pseudonyms=pseudonymise(book.ids.filter(sent), linkage_key),
        y=book.y[sent],
        v=book.v[sent],
        held_out=book.held_out[sent],
        premiums=premiums,
        flexible=None if flexible is None else np.clip(flexible[sent], -1e30, 1e30),
        has_base_price=spec.base_price is not None,
    )
    return Draft(**own.own_fields(), warnings=warnings), request
