"""Standard errors and 95% intervals, from the TTP's draws of the estimation error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs, Part, Rating
from insurer_service.pricing.records import Evidence
from insurer_service.transforms.base_levels import against_base
from insurer_service.transforms.factors import NumberFactor
from insurer_service.transforms.transform import Term, Transform
from shared.design.design import Design, distinct, distinct_rows, side_by_side
from shared.design.matrix import Matrix
from shared.errors import InputError
from shared.records import Floats, Indices
from shared.solver.families import link_slope

Z = 1.96
_CHUNK_ROWS = 1000


def _errors(evidence: Evidence) -> Floats:
    if evidence.result.coefficient_errors is None or evidence.rating.parts[0].is_boosted:
        raise InputError("Intervals and coefficients exist for linear heads only, and for a base price.")
    return evidence.result.coefficient_errors


def _price_errors(part: Part, evidence: Evidence, inputs: Inputs, prices: Floats) -> Floats:
    """(draws, levels, rows), by the delta method. A base price is taken as given."""
    matrix = Matrix(inputs.design)

    def scores(errors: Floats) -> Floats:
        return matrix.times(errors.reshape(-1, errors.shape[-1])).reshape(*errors.shape[:2], -1)

    shifts = scores(_errors(evidence))
    if part.split and evidence.result.logit_errors is not None:
        # The error of log Σ p ρ, by which the base price is divided.
        groups = part.split.groups(inputs.design)
        tilted = groups * prices / np.sum(groups * prices, axis=0)
        proxy = np.sum(tilted * shifts + (tilted - groups) * scores(evidence.result.logit_errors), axis=1)
        shifts = shifts - part.split.power * proxy[:, None]
    return inputs.times_offset(shifts * link_slope(part.heads.link, prices / inputs.times_offset(np.ones(1))))


def _standard_errors(rating: Rating, evidence: list[Evidence], inputs: list[Inputs], estimated_shares: bool) -> Floats:
    """Parts are taken as independent, and a balance as fixed."""
    prices = [part.prices(own) for part, own in zip(rating.parts, inputs, strict=True)]
    sources = {}
    for peril in rating.perils:
        for index in peril:
            weights = np.array(rating.mixing.distribution)[:, None] * np.ones_like(prices[index])
            for other in set(peril) - {index}:
                weights *= prices[other]
            errors = _price_errors(rating.parts[index], evidence[index], inputs[index], prices[index])
            sources[index] = np.einsum("kn,rkn->rn", weights, errors)
    if estimated_shares:
        # The residual estimator draws P* together with the heads, whose errors partly cancel its own.
        source = 0 if evidence[0].result.estimator == "residual" else -1
        sources[source] = sources.get(source, 0) + evidence[0].result.share_errors @ rating.combine(prices)
    return np.asarray(abs(rating.mixing.scale) * np.sqrt(sum(np.mean(each**2, axis=0) for each in sources.values())))


def _distinct_policies(inputs: list[Inputs]) -> tuple[Indices, Indices]:
    designs = [each.design for each in inputs]
    for own in inputs:
        numbers = (values[None] for values in (own.own_price, own.offset) if values is not None)
        designs += [Design(numbers=values, codes=own.design.codes[:0], sizes=[]) for values in numbers]
    return distinct(distinct_rows(side_by_side(designs))[1])


def price_intervals(priced: PricedBook) -> pl.DataFrame:
    rows, estimated = priced.rows, priced.plan.spec.pricing.distribution == "empirical"
    first, cell = _distinct_policies(rows.inputs)
    chunks = np.array_split(first, -(-len(first) // _CHUNK_ROWS))
    by_chunk = [
        _standard_errors(priced.rating, priced.evidence, [own.take(c) for own in rows.inputs], estimated)
        for c in chunks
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


def _contrasts(transform: Transform, coefficients: Floats) -> Iterator[tuple[str, str | None, Floats]]:
    """Each factor and level, with its value along the coefficients' leading axes."""

    def unit(term: Term) -> float:
        return term.factor.scale if term.labels is None and isinstance(term.factor, NumberFactor) else 1

    found = against_base(transform, coefficients)
    yield "(base)", None, found.base
    for term, effects in found.mains:
        labels: list[str | None] = [*term.labels] if term.labels else [None]
        yield from ((term.name, label, effects[..., at] / unit(term)) for at, label in enumerate(labels))
    for pair in found.pairs:
        name, scale = " × ".join(side.name for side in pair.sides), unit(pair.sides[0]) * unit(pair.sides[1])
        for place in np.ndindex(pair.effects.shape[-2:]):
            levels = [side.labels[at] for side, at in zip(pair.sides, place, strict=True) if side.labels]
            yield name, " × ".join(levels) or None, pair.effects[..., place[0], place[1]] / scale


def coefficients(evidence: Evidence) -> list[dict[str, Any]]:
    """On the link scale: levels against the reference level, and numbers per unit."""
    part, errors = evidence.rating.parts[0], _errors(evidence)
    assert part.heads.coefficients is not None
    contrasts = list(_contrasts(part.transform, np.concatenate([part.heads.coefficients[None], errors])))
    return [
        {
            "head": level,
            "factor": factor,
            "level": label,
            "estimate": float(values[0, head]),
            "standard_error": float(np.sqrt(np.mean(values[1:, head] ** 2))),
        }
        for head, level in enumerate(evidence.result.levels)
        for factor, label, values in contrasts
    ]
