"""Holds a spec against what the TTP offers on an attribute set, before anything is spent."""

from dataclasses import dataclass

from insurer_service import compatibility
from insurer_service.compatibility import TtpFeatures
from insurer_service.spec import ModelSpec
from shared.errors import InputError, quoted
from shared.messages import Terms
from shared.options import check_can_be_private, check_can_use_names

_NOT_PRIVATE = "The attribute set is exact, so fit.release_epsilon has no effect and this fit is not private."


@dataclass(frozen=True)
class Agreement:
    # It names its estimator, so that the request means the same to any TTP.
    spec: ModelSpec
    features: TtpFeatures
    warnings: list[str]


def agree(spec: ModelSpec, terms: Terms) -> Agreement:
    if terms.refusal:
        raise InputError(terms.refusal)
    features, warnings = TtpFeatures.of(terms), list[str]()
    compatibility.refuse_what_it_lacks(spec, features)
    if terms.from_names:
        check_can_use_names(spec.fit, has_parity=spec.parity is not None)
    if terms.release:
        check_can_be_private(spec.fit, has_parity=spec.parity is not None)
    elif spec.fit.release_epsilon:
        warnings.append(_NOT_PRIVATE)
    if spec.audit and terms.has_level is False:
        raise InputError(
            f"audit.reference is {quoted(spec.audit.reference)}, which is not a level of the attribute set. "
            "Nothing was spent."
        )
    estimator = compatibility.estimator_for(spec, features, warnings)
    fit = spec.fit.model_copy(update={"estimator": estimator})
    return Agreement(spec.model_copy(update={"fit": fit}), features, warnings)
