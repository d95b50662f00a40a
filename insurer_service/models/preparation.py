"""The insurer's own half of a fit: T, the unaware price, and the request for the TTP."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurer_service.audit.columns import audit_columns
from insurer_service.portfolios.book import Book
from insurer_service.pricing.monotone import held_monotone
from insurer_service.pricing.rating import OwnModel, Part, Rating
from insurer_service.pricing.records import Evidence
from insurer_service.transforms import diagnosis
from insurer_service.transforms.boosting import QUICK, THOROUGH, BoostingUnavailableError, Effort, fit_trees
from insurer_service.transforms.learning import learn_factors
from insurer_service.transforms.monotone import Projection, directions, monotone_steps
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.transforms.transform import Transform, Values
from insurer_service.transforms.trees import Trees
from shared import limits
from shared.design.design import Design
from shared.errors import InputError
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.messages import AsPriced, AuditColumns, FitRequest, FitResult
from shared.options import ParityOptions
from shared.records import Floats, Octets
from shared.solver.mixture import Credibility, fit_single
from shared.tables.text import fold

_TOO_FAR_OUT = "A held-out row lies too far outside the fitted ones to be priced. Band the numbers."


class Draft(OwnModel):
    warnings: list[str] = []
    figures_cover: list[str] = []
    glm: Heads | None = None

    def evidence(self, model: str, result: FitResult, book: Book) -> Evidence:
        fitted = Part(**self.own_fields(), model=model, heads=result.heads, split=result.split)
        part = held_monotone(fitted, book) if book.spec.transform.monotone else fitted
        mixing = Mixing(distribution=result.shares)
        return Evidence(
            rating=Rating(
                parts=[part], levels=result.levels, shares=result.shares, mixing=mixing, parity=result.parity
            ),
            result=result,
            warnings=self.warnings,
            figures_cover=self.figures_cover,
            glm=self.glm,
            unconstrained=None if part is fitted else fitted,
        )


@dataclass(frozen=True)
class Severity:
    """What a frequency is multiplied by, so that the TTP can give figures by group for the whole premium."""

    part: Part
    # The whole premium's own book: the amounts, and the premium charged today.
    whole: Book


def _with_network(book: Book, transform: Transform, values: Values) -> Transform:
    from insurer_service.transforms.network import learn_network

    spec, rows = book.spec, book.fitted_rows
    encoded = transform.encode(values, len(book.y)).take(rows)
    network = learn_network(
        encoded, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.transform.hidden, spec.seed
    )
    return Transform(
        factors=transform.factors,
        controls=transform.controls,
        network=network,
        send_factors=spec.transform.send_factors,
    )


def _fit_glm(book: Book, design: Design) -> Heads:
    """Shrunk as the heads are, so that the two prices differ by the attribute's effect alone."""
    spec, rows = book.spec, book.fitted_rows
    shrinks: Credibility = "every factor" if spec.fit.estimator == "residual" else "many levels"
    if spec.fit.estimator == "corrected-risk" and not spec.fit.penalty:
        shrinks = "none"
    coefficients = fit_single(design, book.y[rows], book.v[rows], spec.loss_family, credibility=shrinks)
    return Heads.linear(spec.loss_family.link, coefficients)


def _fit_networks(book: Book, design: Design) -> Heads:
    from insurer_service.transforms.network import fit_unaware_networks

    spec, rows = book.spec, book.fitted_rows
    return fit_unaware_networks(
        design, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.fit, spec.seed
    )


def _encoder_groups(book: Book, transform: Transform) -> list[list[int]]:
    groups = [set(map(fold, names)) for names in book.spec.parity.encoders.values()] if book.spec.parity else []
    found = [[index for index, term in enumerate(transform.terms) if fold(term.name) in names] for names in groups]
    return [group for group in found if group]


def _boost(
    book: Book, own: OwnModel, values: Values, fitted: Design, effort: Effort, warnings: list[str]
) -> Trees | None:
    spec, rows, factors = book.spec, book.fitted_rows, own.transform.factors
    columns, start = [values[factor.name][rows] for factor in factors], own.unaware.members[0].scores(fitted)[0]
    claims = (book.y[rows], book.v[rows], book.person[rows])
    monotone = directions(factors, spec.transform.monotone if effort is THOROUGH else {})
    try:
        return fit_trees(factors, columns, start, *claims, spec.loss_family, effort, spec.seed, monotone)
    except BoostingUnavailableError as error:
        if effort is THOROUGH:
            raise
        warnings.append(f"{error} Until then the GLM stands in for the trees, so an interaction may pass for a proxy.")
        return None


def _own_prices(
    book: Book, transform: Transform, values: Values, design: Design, sends_flexible: bool, warnings: list[str]
) -> tuple[Draft, Floats, Floats | None]:
    """The insurer's model, its unaware price, and m where that is another price."""
    spec, fitted = book.spec, design.take(book.fitted)
    steps = monotone_steps(transform, spec.transform.monotone)
    glm = own = Draft(transform=transform, unaware=_fit_glm(book, fitted))
    flexible = None
    # m must be free to follow the claims, so monotone trees cannot stand in for it.
    if sends_flexible and (spec.fit.heads != "boosted" or len(steps)):
        flexible = glm.with_trees(_boost(book, glm, values, fitted, QUICK, warnings), values, design)
    if spec.fit.heads == "boosted":
        if len(steps):
            project = Projection.of(steps, fitted, book.v[book.fitted], spec.loss_family)
            start = Heads.linear("log", project(glm.unaware.members[0].layers[0]))
            own = Draft(transform=transform, unaware=start, glm=glm.unaware)
        trees = _boost(book, own, values, fitted, THOROUGH, warnings)
        return (
            own.model_copy(update={"is_boosted": True, "trees": trees}),
            own.with_trees(trees, values, design),
            flexible,
        )
    if spec.base_price:
        base = Multiplier.of(book.table, spec.base_price, "base price")
        return own.model_copy(update={"base_price": base}), base.from_table(book.table), flexible
    if spec.fit.is_neural:
        own = Draft(transform=transform, unaware=_fit_networks(book, fitted))
    return own, own.unaware.prices(design)[0], flexible


def _learn_transform(book: Book, warnings: list[str]) -> tuple[Transform, Values, Design]:
    transform, values = learn_factors(book, warnings)
    if transform.width > limits.COEFFICIENTS // 2:
        raise InputError(
            f"The factors have {transform.width:,} levels together; the limit is {limits.COEFFICIENTS // 2:,}."
        )
    if book.spec.transform.kind == "network" and transform.factors:
        transform = _with_network(book, transform, values)
    design = transform.design(values, len(book.y))
    fitted, y, v = design.take(book.fitted), book.y[book.fitted_rows], book.v[book.fitted_rows]
    warnings += diagnosis.collinear_factors(transform, fitted)
    warnings += diagnosis.one_sided_levels(transform, fitted, book.spec.loss_family, y, v)
    warnings += diagnosis.lost_factors(transform, values, len(book.y))
    return transform, values, design


def _as_priced(book: Book, unaware: Floats, severity: Severity | None) -> AsPriced | None:
    if book.offset is None and severity is None:
        return None
    multipliers = np.ones((1, len(book.y))) if book.offset is None else book.offset[None]
    unaware, shown, sent = unaware * multipliers[0], severity.whole if severity else book, book.exposed_rows
    if severity:
        inputs = severity.part.read(book.table, as_fitted=True)
        multipliers, unaware = (
            multipliers * severity.part.prices(inputs),
            unaware * severity.part.unaware_prices(inputs),
        )
    premiums = np.array([each[sent] for each in (unaware, shown.current_premium()) if each is not None])
    if not all((np.abs(each) <= 1e30).all() for each in (premiums, multipliers[:, sent])):
        raise InputError(_TOO_FAR_OUT)
    return AsPriced(y=shown.y[sent], v=book.v[sent], multipliers=multipliers[:, sent], premiums=premiums)


def _audit_columns(book: Book, own: OwnModel, flexible: Floats, severity: Severity | None) -> AuditColumns | None:
    """None if there is no price to audit. A whole premium is audited with its frequency, which is fitted last."""
    whole = severity.whole if severity else book
    price = whole.current_premium()
    if price is None and own.base_price:
        price = own.base_price.from_table(book.table)
    if price is None or price @ book.v <= 0 or book.spec.fit.estimator != "residual":
        return None
    expected = flexible if book.offset is None else flexible * book.offset
    if severity:
        inputs = severity.part.read(book.table, as_fitted=True)
        expected = expected * severity.part.expected_claims(inputs)
    return audit_columns(whole, own.transform, price, expected)


def prepare(
    book: Book,
    pseudonymise: Callable[[pl.Series], Octets],
    *,
    for_residual: bool = True,
    severity: Severity | None = None,
    is_part: bool = False,
    audits_groups: bool = True,
) -> tuple[Draft, FitRequest]:
    """`for_residual` is whether the TTP has that estimator, which is the only use of m.

    `audits_groups` is whether it can audit by group.
    """
    book.exposure.require_ends()
    spec, warnings, plain, sent = book.spec, book.warnings(is_part=is_part), book.without_offset(), book.exposed_rows
    transform, values, design = _learn_transform(plain, warnings)
    # Hashing keeps one core in Python, while the fits mostly run outside it.
    with ThreadPoolExecutor(1) as pool:
        pseudonyms = pool.submit(pseudonymise, book.ids)
        own, unaware, flexible = _own_prices(plain, transform, values, design, for_residual, warnings)
    del values
    if spec.offset:
        own = own.model_copy(update={"offset": Multiplier.of(book.table, spec.offset, "offset")})
    as_priced = _as_priced(book, unaware, severity)
    audit = None
    if audits_groups and (severity or not is_part):
        audit = _audit_columns(book, own, unaware if flexible is None else flexible, severity)
    premiums = unaware[None, sent]
    if not as_priced and (current := book.current_premium()) is not None:
        premiums = np.vstack([premiums, current[sent]])
    design = design.take(sent)
    if not design.is_sound() or not (np.abs(premiums) <= 1e30).all():
        raise InputError(_TOO_FAR_OUT)
    request = FitRequest(
        family=spec.loss_family.name,
        tweedie_power=spec.tweedie_power,
        options=spec.fit,
        parity=spec.parity and ParityOptions(**spec.parity.model_dump(exclude={"encoders"})),
        encoder_groups=_encoder_groups(book, transform),
        seed=spec.seed,
        design=design,
        pseudonyms=pseudonyms.result()[sent],
        y=plain.y[sent],
        v=plain.v[sent],
        held_out=book.held_out[sent],
        premiums=premiums,
        flexible=None if flexible is None else np.clip(flexible[sent], -1e30, 1e30),
        has_base_price=spec.base_price is not None,
        as_priced=as_priced,
        audit=audit,
    )
    cover = [severity.part.model] if severity else []
    return own.model_copy(update={"warnings": warnings, "figures_cover": cover}), request
