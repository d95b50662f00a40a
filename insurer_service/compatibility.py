"""Every allowance for a TTP that runs an earlier release. The two organisations upgrade on different days.

| The TTP's release | Lacks                                                                            |
|-------------------|----------------------------------------------------------------------------------|
| Format 1          | Terms, the residual estimator, private sets, compact records and withdrawals     |
| Format 2          | The audit by group, large factors, territories, and the right Bernoulli deviance |

The other modules are written for the newest TTP, and call this one where an older one differs.
"""

import time
from dataclasses import dataclass

from insurer_service.spec import ModelSpec
from shared.errors import InputError
from shared.messages import INFERRED_GROUPS, UNTESTED_GROUPS, FitResult, Manifest, Prices, Terms
from shared.records import Indices

# What a TTP offers if it is too old to say.
FIRST_TERMS = Terms(estimators=["posterior-mean", "corrected-risk"])
_OLD_LEVELS, _OLD_WIDTH = 5_000, 8_000
_UPGRADE = "Ask its operator to upgrade the TTP service."
_FELL_BACK = (
    "The TTP runs a release without the residual estimator, so this fit used posterior-mean, which can take "
    f"an interaction between factors for a proxy effect. {_UPGRADE}"
)


@dataclass(frozen=True)
class TtpFeatures:
    """What a request may hold. The defaults are those of this release."""

    # It also reads a flexible price, a severity's multipliers and compact records.
    has_residual: bool = True
    audits_groups: bool = True
    fits_territories: bool = True

    @classmethod
    def of(cls, terms: Terms) -> "TtpFeatures":
        return cls("residual" in terms.estimators, terms.audits_groups, terms.fits_territories)


NEWEST = TtpFeatures()


def refuse_what_it_lacks(spec: ModelSpec, features: TtpFeatures) -> None:
    if spec.territory and spec.territory.needs_areas and not features.fits_territories:
        raise InputError(f"The TTP runs a release that cannot use a file of areas. {_UPGRADE}")
    if features.has_residual:
        return
    if spec.fit.release_epsilon:
        raise InputError(f"The TTP runs a release without private sets. {_UPGRADE}")
    if spec.offset or spec.audit:
        raise InputError(f"The TTP runs a release without {'an offset' if spec.offset else 'the audit'}. {_UPGRADE}")
    if spec.base_price:
        needed_for = "base_price"
    elif spec.fit.heads == "boosted":
        needed_for = "boosted heads"
    elif spec.fit.names_estimator and spec.fit.estimator == "residual":
        needed_for = "this spec"
    else:
        return
    raise InputError(
        f"The TTP runs a release without the residual estimator, which is needed for {needed_for}. {_UPGRADE}"
    )


def refuse_large_design(sizes: list[int], width: int, features: TtpFeatures) -> None:
    if features.fits_territories or (max(sizes, default=0) <= _OLD_LEVELS and width <= _OLD_WIDTH):
        return
    raise InputError(
        f"The TTP runs a release that allows {_OLD_LEVELS:,} levels in a factor, and {_OLD_WIDTH:,} in all. {_UPGRADE}"
    )


def estimator_for(spec: ModelSpec, features: TtpFeatures, warnings: list[str]) -> str:
    """Return the spec's estimator, or the older TTP's default in place of ours."""
    if spec.fit.estimator == "residual" and not features.has_residual:
        warnings.append(_FELL_BACK)
        return "posterior-mean"
    return spec.fit.estimator


def estimator_used(spec: ModelSpec, result: FitResult) -> str:
    """A TTP of format 1 does not name it, and its default is posterior-mean."""
    if result.estimator:
        return result.estimator
    return spec.fit.estimator if spec.fit.names_estimator else "posterior-mean"


def poll_delay(manifest: Manifest, asked_at: float) -> float:
    """A TTP of format 1 answers a poll at once, so the insurer must pause by itself, and longer for a larger book."""
    next_poll = asked_at + 0.1 * manifest.parts**0.5
    return float(max(next_poll - time.monotonic(), 0))


def rows_priced(sent: Indices, asked_step: int, prices: Prices) -> Indices:
    """A TTP of format 1 prices every row, and not only the sample that was asked for."""
    return sent if len(prices.fair) == len(sent) else sent[::asked_step]


def warnings_for_us(result: FitResult) -> list[str]:
    """Leave out the warnings that the TTP gives an older insurer service. This release has its own words for them."""
    return [warning for warning in result.warnings if warning not in (UNTESTED_GROUPS, INFERRED_GROUPS)]


def scores_short_exposures(result: FitResult) -> bool:
    """Whether the TTP's Bernoulli deviance is right where an exposure is under 1."""
    return result.scores_short_exposures
