"""A ready model's summary, with every warning in the actuary's own names."""

from typing import Any

import numpy as np

from insurer_service import compatibility
from insurer_service.audit.findings import NOT_TESTED
from insurer_service.audit.verdict import audit, why_no_audit
from insurer_service.models.holdout import no_better_than_flat, validation
from insurer_service.models.inferred import name_warnings, names_summary
from insurer_service.models.plausibility import implausible
from insurer_service.models.reading import what_was_read
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.records import Evidence
from shared import VERSION
from shared.errors import listing
from shared.messages import REPEAT

_NOTABLE_BIAS = 0.05
_NOTABLE_LIFT = 0.01


def disagreement(estimator: str, heads: str, difference: float, expected: float) -> str:
    own = f"the {estimator} estimator" if heads == "linear" else f"{heads} heads"
    return (
        f"These prices, from {own}, disagree with the residual estimator's: their moves from the unaware price "
        f"differ by {difference:.1%}, where chance explains about {expected:.1%}. They may take an interaction "
        "between factors for a difference between groups. Use the default estimator."
    )


def _fit_warnings(evidence: Evidence) -> list[str]:
    result = evidence.result
    warnings = [*evidence.warnings, *compatibility.warnings_for_us(result)]
    if result.release and result.release.is_repeat:
        warnings.append(REPEAT)
    if result.names and result.matched_percent < 100:
        warnings.append(
            f"The names tell as much as if {result.matched_percent}% of the policies had all their names in the "
            "tables. The fit assumes that, at the same factors, people whose names are not found are like the others."
        )
    elif result.matched_percent < 100:
        warnings.append(
            f"About {100 - result.matched_percent}% of the policies have no attribute record. They are priced like "
            "any other. The fit assumes that, at the same factors, people without a record are like those with one."
        )
    if result.noise.identified is False and result.noise.interval:
        low, high = result.noise.interval
        warnings.append(
            "The keep probability is not identified: no part of the book is clearly one group alone, so the data "
            f"allow {low:.2f} to {high:.2f}. The fit uses {result.noise.keep_probability:.2f}. Across that range fair "
            f"prices move by {result.noise.mean_move:.1%} on average, and by at most {result.noise.largest_move:.1%} "
            "of the mean price."
        )
    if result.overlap.columns or result.overlap.exposure_share >= 0.02:
        names = evidence.fitted_part.transform.name_columns(result.overlap.columns)
        where = f", including {listing(names)}" if names else ""
        warnings.append(
            f"Poor overlap: about {max(result.overlap.exposure_share, 0.01):.0%} of the exposure lies "
            f"where practically one group only is found{where}. The other groups' prices there are "
            "extrapolated, and so is the fair price."
        )
    if (check := result.cross_check) and check.disagrees:
        warnings.append(
            f"The two estimators disagree: the fair prices of posterior-mean and corrected-risk differ by "
            f"{check.difference:.1%}, where chance explains about {check.expected:.1%}. The factors may proxy the "
            "attribute in a way that the design misses."
        )
    if (check := result.residual_check) and check.disagrees:
        heads = "linear" if result.heads.coefficients is not None else "neural"
        warnings.append(disagreement(str(result.estimator), heads, check.difference, check.expected))
    return warnings


def _noisy_fit_warnings(priced: PricedBook) -> list[str]:
    check = priced.single and priced.single.result.cross_check
    if not check or priced.plan.spec.fit.estimator != "corrected-risk" or check.expected < 0.25:
        return []
    return [f"These fair prices have a typical error of {check.expected:.0%}. The default estimator is steadier."]


def _price_warnings(priced: PricedBook) -> list[str]:
    fair, table, warnings = priced.fair, priced.book.table, []
    if (negative := fair < 0).any():
        warnings.append(
            f"The fair price is negative in {table.where(negative)}. The gaussian family allows that; "
            "gamma and tweedie do not."
        )
    if (tiny := (fair > 0) & (fair < 1e-4 * np.abs(fair).mean())).any():
        warnings.append(
            f"The fair price is nearly zero in {table.where(tiny)}: some number has no claims at all beyond "
            "a certain value. Cut it into bands with transform.edges."
        )
    if fair.min() >= 0 and (negative := priced.best_estimates.min(axis=0) < 0).any():
        warnings.append(f"A best estimate is negative in {table.where(negative)}, which the gaussian family allows.")
    v = priced.book.v
    is_balanced = priced.plan.spec.pricing.balance != "none" or priced.plan.spec.pricing.distribution == "unbiased"
    lift = float(fair @ v) / float(priced.as_fitted.fair @ v) - 1
    if is_balanced and abs(lift) > _NOTABLE_LIFT:
        warnings.append(
            f"At the controls' reference levels prices are {abs(lift):.1%} {'higher' if lift > 0 else 'lower'} than "
            "over the whole book. The balance undoes that, since it matches the claims of all the rows. For the "
            'reference level itself, leave pricing.balance at "none".'
        )
    shortfall = 1 - float((fair if is_balanced else priced.as_fitted.fair) @ v) / float(priced.claims[v > 0].sum())
    # A base price may hold loadings.
    if abs(shortfall) > _NOTABLE_BIAS and not any(part.base_price for part in priced.rating.parts):
        warnings.append(
            f"The fair premiums add up to {abs(shortfall):.0%} {'less' if shortfall > 0 else 'more'} than the claims. "
            "Set pricing.balance to close the gap."
        )
    if priced.claims_are_estimated:
        warnings.append(
            "A severity was fitted on other claims than this portfolio's. So the total of the claims is estimated, as "
            "each policy's number of claims times its unaware severity."
        )
    return warnings


def _balance(priced: PricedBook) -> dict[str, Any]:
    """Bias is claims less premiums. `before` is under the empirical or given distribution, with no balance."""
    v, pricing, rating = priced.book.v, priced.plan.spec.pricing, priced.rating
    start = rating.shares if pricing.distribution == "unbiased" else rating.mixing.distribution
    claims = float(priced.claims[v > 0].sum())
    before, after = float(start @ (priced.best_estimates @ v)), float(priced.fair @ v)
    return {
        "method": pricing.balance,
        "claims": claims,
        "premium_before": before,
        "premium_after": after,
        "bias_before": claims - before,
        "bias_after": claims - after,
    }


def _territory(priced: PricedBook) -> dict[str, Any] | None:
    """Say how the file of areas matched, and how far each fit smoothed the territories."""
    counts, options = priced.evidence[0].area_counts, priced.plan.spec.territory
    if counts is None or options is None:
        return None
    fits = [evidence.territory for evidence in priced.evidence]
    smoothing = [fit.smoothing.model_dump() for fit in fits if fit and fit.smoothing]
    return {
        "column": options.column,
        **counts.model_dump(exclude={"sha256", "population_shares"}),
        "smoothing": smoothing,
    }


def summarise(priced: PricedBook) -> dict[str, Any]:
    spec, rating, first = priced.plan.spec, priced.rating, priced.evidence[0].result
    read = what_was_read(priced)
    # The parts of a whole premium are checked with the whole.
    warnings = implausible(priced, read) if priced.plan.release_sharing is None else []
    warnings += [warning for evidence in priced.evidence for warning in _fit_warnings(evidence)]
    warnings += _price_warnings(priced) + _noisy_fit_warnings(priced)
    summary: dict[str, Any] = {
        "rows": len(priced.book.y),
        "read": read.model_dump(mode="json"),
        "zero_exposure_rows": priced.book.unexposed,
        "matched_percent": first.matched_percent,
        "levels": rating.levels,
        "pricing_distribution": dict(zip(rating.levels, rating.mixing.distribution, strict=True)),
        "keep_probability": first.noise.keep_probability,
        "epsilon": first.noise.epsilon,
        "estimator": compatibility.estimator_used(spec, first),
        "heads": spec.fit.heads,
        "factors": list(rating.factors),
        "balance": _balance(priced),
        "warnings": list(dict.fromkeys(warnings)),
        "fit_seconds": sum(evidence.result.fit_seconds for evidence in priced.evidence),
        "version": VERSION,
    }
    if first.noise.identified is not None:
        summary["noise_identified"] = first.noise.identified
        summary["keep_probability_interval"] = first.noise.interval
        summary["noise_sensitivity"] = {"mean_move": first.noise.mean_move, "largest_move": first.noise.largest_move}
    releases = [release for evidence in priced.evidence if (release := evidence.result.release)]
    if len(releases) == len(priced.evidence):
        # For fits that were paid for one by one, the plain sum is an upper bound.
        summary["release_epsilon"] = round(sum(each.epsilon / each.shared_by for each in releases), 4)
    if territory := _territory(priced):
        summary["territory"] = territory
    if first.is_self_reported:
        summary["self_reported"] = True
    if names := names_summary(priced):
        summary["names"] = names
        summary["warnings"] += name_warnings(names)
    if rating.controls:
        summary["controls"] = {name: factor.reference for name, factor in rating.controls.items()}
    # The parts of a whole premium have its base price, but only the whole is audited.
    if (spec.current_premium or spec.base_price) and priced.plan.release_sharing is None:
        if reason := why_no_audit(priced):
            summary["warnings"].append(reason)
        else:
            summary["audit"] = audit(priced)
            summary["warnings"] += [] if first.group_audits else [NOT_TESTED]
    if priced.is_validated:
        summary["validation"] = validation(priced)
        summary["warnings"] += no_better_than_flat(summary)
    if priced.plan.perils:
        summary["perils"] = priced.plan.perils
    return summary
