"""Standard errors and 95% intervals, from the TTP's draws of the estimation error."""

from typing import Any

import numpy as np
import polars as pl

from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Rating
from insurer_service.pricing.records import Evidence
from insurer_service.transforms.factors import NumberFactor
from shared.errors import InputError
from shared.modelling.design import Design, distinct, distinct_rows, side_by_side
from shared.modelling.families import link_slope
from shared.modelling.matrix import Matrix
from shared.records import Floats

Z = 1.96
_CHUNK_ROWS = 1000


def _errors(evidence: Evidence) -> Floats:
    if evidence.result.coefficient_errors is None:
        raise InputError("Intervals and coefficients exist for linear heads only.")
    return evidence.result.coefficient_errors


def _standard_errors(rating: Rating, evidence: list[Evidence], designs: list[Design], estimated_shares: bool) -> Floats:
    """The delta method, draw by draw. Parts are taken as independent, and a balance as fixed."""
    prices = [part.heads.prices(design) for part, design in zip(rating.parts, designs, strict=True)]
    variance = np.zeros(designs[0].rows)
    for peril in rating.perils:
        for index in peril:
            errors, weight = (_errors(evidence[index]), link_slope(rating.parts[index].heads.link, prices[index]))
            for other in set(peril) - {index}:
                weight = weight * prices[other]
            shifts = Matrix(designs[index]).times(errors.reshape(-1, errors.shape[-1])).reshape(*errors.shape[:2], -1)
            variance += np.mean(np.einsum("k,kn,rkn->rn", rating.mixing.distribution, weight, shifts) ** 2, axis=0)
    if estimated_shares:
        variance += np.mean((evidence[0].result.share_errors @ rating.combine(prices)) ** 2, axis=0)
    return np.asarray(abs(rating.mixing.scale) * np.sqrt(variance))


def price_intervals(priced: PricedBook) -> pl.DataFrame:
    rows, estimated = priced.rows, priced.plan.spec.pricing.distribution == "empirical"
    _, cell = distinct_rows(side_by_side(rows.designs))
    first = distinct(cell)[0]
    chunks = np.array_split(first, -(-len(first) // _CHUNK_ROWS))
    by_chunk = [
        _standard_errors(priced.rating, priced.evidence, [d.take(c) for d in rows.designs], estimated) for c in chunks
    ]
    error, fair = np.concatenate(by_chunk)[cell], rows.fair
    links = {part.heads.link for part in priced.rating.parts}
    if "identity" in links:
        low, high = fair - Z * error, fair + Z * error
    else:
        # On the log scale, so that a positive price has a positive lower end.
        width = np.exp(np.minimum(Z * error / fair, 50))
        low, high = fair / width, fair * width
        if links == {"logit"} and priced.single:
            high = np.minimum(high, np.maximum(fair, 1))
    return pl.DataFrame(
        {"id": rows.ids(priced.plan.spec.id), "fair_price": fair, "standard_error": error, "low": low, "high": high}
    )


def coefficients(evidence: Evidence) -> list[dict[str, Any]]:
    """On the link scale: levels against the reference level, and numbers per unit."""
    part, errors = evidence.rating.parts[0], _errors(evidence)
    assert part.heads.coefficients is not None
    base = {0: 1.0} | {term.columns[term.reference_code]: 1.0 for term in part.transform.terms if term.labels}
    contrasts: list[tuple[str, str | None, dict[int, float]]] = [("(base)", None, base)]
    for term in part.transform.terms:
        if term.labels is None:
            scale = term.factor.scale if isinstance(term.factor, NumberFactor) else 1
            contrasts.append((term.name, None, {term.columns[0]: 1 / scale}))
            continue
        reference = term.columns[term.reference_code]
        for label, column in zip(term.labels, term.columns, strict=True):
            contrasts.append((term.name, label, {} if column == reference else {column: 1, reference: -1}))
    return [
        {
            "head": level,
            "factor": factor,
            "level": label,
            "estimate": float(part.heads.coefficients[head, list(weights)] @ list(weights.values())),
            "standard_error": float(np.sqrt(np.mean((errors[:, head, list(weights)] @ list(weights.values())) ** 2))),
        }
        for head, level in enumerate(evidence.result.levels)
        for factor, label, weights in contrasts
    ]
