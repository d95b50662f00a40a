"""How a model does on the held-out policies, against a price that knows no rating factor."""

from typing import Any

import numpy as np

from insurer_service import compatibility
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.validation import score_price
from insurer_service.transforms.interactions import side_size
from insurer_service.transforms.transform import Transform
from shared.records import Floats
from shared.solver.families import Family
from shared.solver.mixture import fit_single

# A model must cut the flat price's deviance by this share to count as better.
_SMALLEST_GAIN = 0.001
# Credibility shrinks a large factor's levels, so they do not all count as free parameters.
_MOST_FREE_LEVELS = 30


def _flat_price(priced: PricedBook, family: Family) -> Floats:
    """One price for everyone, with the model's own controls and offset, which are no merit of its factors."""
    book, controls = priced.book, list(priced.rating.controls.values())
    rows = book.fitted_rows
    offset = np.ones(len(book.y)) if book.offset is None else book.offset
    # Under V(μ) = μ^p, an offset moves into the claims and the exposure.
    y = (priced.claims * offset ** (1 - family.power))[rows]
    v = (book.v * offset ** (2 - family.power))[rows]
    if not controls:
        return np.asarray(offset * y.sum() / v.sum())
    transform = Transform(factors=controls)
    design = transform.design(transform.read(book.table), len(book.y))
    coefficients = fit_single(design.take(rows), y, v, family, credibility="every factor")
    return np.asarray(offset * family.mean(design.scores(coefficients)[0]))


def _best_estimate_deviance(priced: PricedBook) -> float | None:
    """The TTP scores one fit's heads, as it fitted them, and at a base price's own level."""
    book, result = priced.book, priced.evidence[0].result
    if not priced.single or priced.single.unconstrained or book.spec.base_price or result.held_out_deviance is None:
        return None
    exposure, as_sent = book.v[book.held_out], book.without_offset().v[book.held_out]
    has_short_trials = book.spec.family == "bernoulli" and as_sent.min() < 1
    # The TTP gets an offset as part of the exposure, so it cannot tell how long such a row really is.
    if has_short_trials and (book.offset is not None or not compatibility.scores_short_exposures(result)):
        return None
    return result.held_out_deviance * float(as_sent.sum() / exposure.sum())


def validation(priced: PricedBook) -> dict[str, Any]:
    book, rows = priced.book, priced.book.held_out
    prices = {"fair": priced.as_fitted.fair, "unaware": priced.as_fitted.unaware, "parity": priced.as_fitted.parity}
    if book.spec.base_price:
        # A base price holds loadings, and may be in money while the claims are counts. Only its shape is scored.
        claims = priced.claims[book.fitted].sum()
        prices = {name: x * claims / (x @ (book.v * book.fitted)) for name, x in prices.items() if x is not None}
    prices["flat"] = _flat_price(priced, book.spec.loss_family)
    scores: dict[str, Any] = {
        name: score_price(book.spec.loss_family, priced.claims[rows], book.v[rows], values[rows])
        for name, values in prices.items()
        if values is not None
    }
    if priced.rating.controls or book.offset is not None:
        scores["flat"]["is_adjusted"] = True
    return {"rows": int(rows.sum()), "best_estimate": {"deviance": _best_estimate_deviance(priced)}, **scores}


def no_better_than_flat(summary: dict[str, Any]) -> list[str]:
    scores = summary.get("validation", {})
    fair, flat = (scores.get(name, {}).get("deviance") for name in ("fair", "flat"))
    if not (summary["factors"] and flat and fair and fair >= (1 - _SMALLEST_GAIN) * flat):
        return []
    alike = " with the same controls and offset" if "is_adjusted" in scores["flat"] else ""
    return [
        f"On the held-out policies this model is no better than one flat price{alike}: its deviance is {fair:.4g}, "
        f"against {flat:.4g}. These factors show no reliable effect on the claims in a book of this size."
    ]


def gains_only_by_chance(priced: PricedBook) -> list[str]:
    """Judge a model that has no holdout, by Akaike's criterion: each parameter must cut the scaled deviance by 2."""
    book, rows = priced.book, priced.book.fitted
    family, y, v = book.spec.loss_family, priced.claims[rows], book.v[rows]
    if priced.rating.parts[1:] and book.spec.counts_claims:
        # The spec is the frequency's, while the claims are amounts.
        family = Family("tweedie")
    fair, flat = priced.as_fitted.fair[rows], _flat_price(priced, family)[rows]
    with np.errstate(all="ignore"):
        gain = (family.deviance(y, v, flat) - family.deviance(y, v, fair)).sum()
        dispersion = ((y - v * fair) ** 2).sum() / (v * family.variance(fair)).sum()
    sizes = [side_size(factor) for factor in priced.rating.factors.values()]
    parameters = int(np.clip(np.array(sizes) - 1, 1, _MOST_FREE_LEVELS).sum())
    if not gain < 2 * dispersion * parameters:
        return []
    return [
        "This model seems no better than one flat price. It has no holdout, and on the policies that it was fitted "
        "on, it gains no more than chance would give its factors."
    ]
