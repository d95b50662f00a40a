"""The insurer's own half of a fit: T, the unaware price, and the request for the TTP."""

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.transforms import diagnosis
from insurer_service.transforms.learning import learn_factors
from insurer_service.transforms.transform import Transform, Values
from shared import limits
from shared.errors import InputError
from shared.messages import FitRequest
from shared.modelling.design import Design
from shared.modelling.heads import Heads
from shared.modelling.mixture import fit_single
from shared.options import ParityOptions
from shared.records import Floats, Record
from shared.security.pseudonyms import pseudonymise
from shared.tables.text import fold


class Draft(Record):
    transform: Transform
    unaware: Heads
    warnings: list[str]


def _with_network(book: Book, transform: Transform, values: Values) -> Transform:
    from insurer_service.transforms.network import learn_network

    spec, rows = book.spec, book.fitted
    encoded = transform.encode(values, len(book.y)).take(rows)
    network = learn_network(
        encoded, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.transform.hidden, spec.seed
    )
    return Transform(factors=transform.factors, network=network, send_factors=spec.transform.send_factors)


def _fit_unaware(book: Book, design: Design, y: Floats, v: Floats) -> Heads:
    """Of the same kind as the heads, so that the two prices differ by the attribute's effect alone."""
    spec = book.spec
    if spec.fit.heads == "linear":
        shrinks = spec.fit.estimator == "posterior-mean" or bool(spec.fit.penalty)
        return Heads.linear(spec.loss_family.link, fit_single(design, y, v, spec.loss_family, credibility=shrinks))
    from insurer_service.transforms.network import fit_unaware_networks

    return fit_unaware_networks(design, y, v, book.person[book.fitted], spec.loss_family, spec.fit, spec.seed)


def _encoder_groups(book: Book, transform: Transform) -> list[list[int]]:
    groups = [set(map(fold, names)) for names in book.spec.parity.encoders.values()] if book.spec.parity else []
    found = [[index for index, term in enumerate(transform.terms) if fold(term.name) in names] for names in groups]
    return [group for group in found if group]


def prepare(book: Book, linkage_key: bytes) -> tuple[Draft, FitRequest]:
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
    unaware = _fit_unaware(book, fitted, y, v)
    sent = book.v > 0
    premiums = np.array([p[sent] for p in (unaware.prices(design)[0], book.current_premium()) if p is not None])
    design = design.take(sent)
    if not design.is_sound() or not (np.abs(premiums) <= 1e30).all():
        raise InputError("A held-out row lies too far outside the fitted ones to be priced. Band the numbers.")
    request = FitRequest(
        family=spec.family,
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
    )
    return Draft(transform=transform, unaware=unaware, warnings=warnings), request
