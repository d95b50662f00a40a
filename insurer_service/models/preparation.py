"""The insurer's half of a fit: the transform, the unaware price, and the request for the TTP. Start at `prepare`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurer_service import compatibility
from insurer_service.audit.columns import audit_columns
from insurer_service.compatibility import NEWEST, TtpFeatures
from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import OwnModel, Part
from insurer_service.pricing.records import Draft
from insurer_service.spec import ModelSpec
from insurer_service.territories.areas import Areas
from insurer_service.territories.prepared import PreparedAreas
from insurer_service.transforms import diagnosis
from insurer_service.transforms.learning import learn_factors
from insurer_service.transforms.monotone import monotone_steps
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.transforms.transform import Transform
from insurer_service.unaware.boosted import flexible_price
from insurer_service.unaware.glm import fit_glm
from insurer_service.unaware.interface import TrainingData, UnawareFit
from insurer_service.unaware.kinds import kind_for
from shared.design.design import Design
from shared.design.partition import Partition
from shared.design.size import check_design_size
from shared.errors import InputError
from shared.messages import DRAWS, FEWEST_DRAWS, AsPriced, AuditColumns, FitRequest
from shared.options import ParityOptions
from shared.records import Floats, Octets
from shared.tables.text import fold

_TOO_FAR_OUT = (
    "A held-out row lies too far outside the fitted ones to be priced. Some number has extreme values: cut it into "
    "bands with transform.edges."
)
_LARGEST_PRICE = 1e30
_FEWEST_GROUPS = 2
_DRAWN_VALUES = 200_000


@dataclass(frozen=True)
class Severity:
    """What a frequency is multiplied by, so that the TTP can give figures by group for the whole premium."""

    part: Part
    # The whole premium's own book: the amounts, and the premium charged today.
    whole: Book


def _with_network(book: Book, transform: Transform, values: dict[str, np.ndarray]) -> Transform:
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


def _encoder_groups(book: Book, transform: Transform) -> list[list[int]]:
    groups = [set(map(fold, names)) for names in book.spec.parity.encoders.values()] if book.spec.parity else []
    found = [[index for index, term in enumerate(transform.terms) if fold(term.name) in names] for names in groups]
    return [group for group in found if group]


def _fit_unaware(
    book: Book,
    transform: Transform,
    values: dict[str, np.ndarray],
    design: Design,
    features: TtpFeatures,
    warnings: list[str],
) -> tuple[UnawareFit, Floats | None]:
    """Return the unaware model, and the flexible price m where that is another price."""
    # This refuses a direction that the factors cannot have, before anything is spent.
    monotone_steps(transform, book.spec.transform.monotone)
    fitted_design = design.take(book.fitted)
    glm = OwnModel(transform=transform, unaware=fit_glm(book, fitted_design))
    data = TrainingData(book, transform, values, design, fitted_design, glm)
    unaware = kind_for(book.spec).fit(data)
    # Only the residual estimator uses m, and the TTP also runs it as a check on the other estimators.
    if unaware.is_flexible or not features.has_residual:
        return unaware, None
    return unaware, flexible_price(data, warnings)


def _check_size(transform: Transform, spec: ModelSpec, features: TtpFeatures) -> None:
    """Refuse what no attribute set could be fitted on. Only the TTP knows the number of groups, so it checks again."""
    compatibility.refuse_large_design(transform.sizes, transform.width, features)
    is_plain = spec.fit.estimator == "residual" and spec.parity is None and spec.transform.kind != "network"
    check_design_size(Partition.of(transform.sizes, transform.width), _FEWEST_GROUPS, eliminates_levels=is_plain)


def _draws_for(design: Design) -> int:
    """Each draw of the errors has a number for every level, so a large factor gets fewer draws."""
    if design.large_factor is None:
        return DRAWS
    return int(np.clip(_DRAWN_VALUES // design.width, FEWEST_DRAWS, DRAWS))


def _learn_transform(
    book: Book, areas: PreparedAreas | None, features: TtpFeatures, warnings: list[str]
) -> tuple[Transform, dict[str, np.ndarray], Design]:
    transform, values = learn_factors(book, warnings, territory=areas.factor() if areas else None)
    _check_size(transform, book.spec, features)
    if book.spec.transform.kind == "network" and transform.factors:
        transform = _with_network(book, transform, values)
    design = transform.design(values, len(book.y))
    fitted, y, v = design.take(book.fitted), book.y[book.fitted_rows], book.v[book.fitted_rows]
    warnings += diagnosis.collinear_factors(transform, fitted)
    warnings += diagnosis.one_sided_levels(transform, fitted, book.spec.loss_family, y, v)
    warnings += diagnosis.lost_factors(transform, values, len(book.y))
    return transform, values, design


def _require_sound(*prices: Floats) -> None:
    if not all((np.abs(each) <= _LARGEST_PRICE).all() for each in prices):
        raise InputError(_TOO_FAR_OUT)


def _as_priced(book: Book, unaware: Floats, severity: Severity | None) -> AsPriced | None:
    """The fit knows nothing of an offset or a severity, but the figures by group must include them."""
    if book.offset is None and severity is None:
        return None
    # One row for all groups, or one for each.
    multipliers = np.ones((1, len(book.y))) if book.offset is None else book.offset[None]
    unaware = unaware * multipliers[0]
    if severity:
        inputs = severity.part.read(book.table, as_fitted=True)
        multipliers = multipliers * severity.part.prices(inputs)
        unaware = unaware * severity.part.unaware_prices(inputs)
    whole, sent = severity.whole if severity else book, book.exposed_rows
    premiums = np.array([each[sent] for each in (unaware, whole.current_premium()) if each is not None])
    _require_sound(premiums, multipliers[:, sent])
    return AsPriced(y=whole.y[sent], v=book.v[sent], multipliers=multipliers[:, sent], premiums=premiums)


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


def _premiums(book: Book, unaware: Floats, as_priced: AsPriced | None) -> Floats:
    """(prices, rows sent): the unaware price, and then today's premium unless `as_priced` has it."""
    premiums = unaware[None, book.exposed_rows]
    if as_priced is None and (current := book.current_premium()) is not None:
        premiums = np.vstack([premiums, current[book.exposed_rows]])
    _require_sound(premiums)
    return premiums


def prepare(
    book: Book,
    pseudonymise: Callable[[pl.Series], Octets],
    *,
    features: TtpFeatures = NEWEST,
    severity: Severity | None = None,
    is_part: bool = False,
    areas: Areas | None = None,
) -> tuple[Draft, FitRequest]:
    """Return what the insurer keeps until the TTP has answered, and what it sends.

    `is_part` is true for both fits of a whole premium. The frequency, which comes last, also gets the `severity`.
    """
    book.exposure.require_ends()
    spec, sent = book.spec, book.exposed_rows
    warnings = book.warnings(is_part=is_part)
    without_offset = book.without_offset()
    prepared = PreparedAreas.of(book, areas) if areas else None
    warnings += prepared.matched.warnings() if prepared else []
    transform, values, design = _learn_transform(without_offset, prepared, features, warnings)
    territory = prepared.for_ttp(transform, design) if prepared else None
    # Hashing keeps one core in Python, while the fits mostly run outside it.
    with ThreadPoolExecutor(1) as pool:
        pseudonyms = pool.submit(pseudonymise, book.ids)
        unaware, flexible = _fit_unaware(without_offset, transform, values, design, features, warnings)
    # A large book's raw values take much memory.
    del values
    model = unaware.model
    if spec.offset:
        model = model.model_copy(update={"offset": Multiplier.of(book.table, spec.offset, "offset")})
    as_priced = _as_priced(book, unaware.prices, severity)
    audit = None
    is_last_fit = severity is not None or not is_part
    if features.audits_groups and is_last_fit:
        audit = _audit_columns(book, model, unaware.prices if flexible is None else flexible, severity)
    design = design.take(sent)
    if not design.is_sound():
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
        y=without_offset.y[sent],
        v=without_offset.v[sent],
        held_out=book.held_out[sent],
        premiums=_premiums(book, unaware.prices, as_priced),
        flexible=None if flexible is None else np.clip(flexible[sent], -_LARGEST_PRICE, _LARGEST_PRICE),
        has_base_price=spec.base_price is not None,
        as_priced=as_priced,
        audit=audit,
        draws=_draws_for(design),
        territory=territory,
    )
    figures_cover = [severity.part.model] if severity else []
    draft = Draft(
        **model.own_fields(),
        warnings=warnings,
        figures_cover=figures_cover,
        glm=unaware.plain_glm,
        area_counts=prepared.matched.counts(book.v) if prepared else None,
        places=prepared.places if prepared and territory else None,
    )
    return draft, request
