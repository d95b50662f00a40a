"""The two organisations upgrade on different days, so a spec is held against what the TTP offers."""

from dataclasses import dataclass

from insurer_service.spec import ModelSpec
from shared.errors import InputError, quoted
from shared.messages import Terms
from shared.options import check_can_be_private


@dataclass(frozen=True)
class Agreement:
    spec: ModelSpec
    has_residual: bool
    audits_groups: bool
    warnings: list[str]


def agree(spec: ModelSpec, terms: Terms) -> Agreement:
    """The agreed spec names its estimator, so that the request means the same to any TTP."""
    fit, has_residual, warnings = spec.fit, "residual" in terms.estimators, []
    estimator = fit.estimator
    if terms.refusal:
        raise InputError(terms.refusal)
    if terms.release:
        check_can_be_private(fit, spec.parity is not None)
    elif fit.release_epsilon and not has_residual:
        raise InputError("The TTP runs a release without private sets. Ask its operator to upgrade the TTP service.")
    elif fit.release_epsilon:
        warnings.append("The attribute set is exact, so fit.release_epsilon has no effect and this fit is not private.")
    if not has_residual and (spec.offset or spec.audit):
        asked = "an offset" if spec.offset else "the audit"
        raise InputError(f"The TTP runs a release without {asked}. Ask its operator to upgrade the TTP service.")
    if spec.audit and terms.has_level is False:
        raise InputError(
            f"audit.reference is {quoted(spec.audit.reference)}, which is not a level of the attribute set. "
            "Nothing was spent."
        )
    if estimator == "residual" and not has_residual:
        if fit.names_estimator or fit.heads == "boosted" or spec.base_price:
            asked = "base_price" if spec.base_price else "boosted heads" if fit.heads == "boosted" else "this spec"
            raise InputError(
                f"The TTP runs a release without the residual estimator, which is needed for {asked}. "
                "Ask its operator to upgrade the TTP service."
            )
        estimator = "posterior-mean"
        warnings.append(
            "The TTP runs a release without the residual estimator, so this fit used posterior-mean, which can take "
            "an interaction between factors for a proxy effect. Ask its operator to upgrade the TTP service."
        )
    named = fit.model_copy(update={"estimator": estimator})
    return Agreement(spec.model_copy(update={"fit": named}), has_residual, terms.audits_groups, warnings)
