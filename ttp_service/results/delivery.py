"""The checks and the wrapping that every fit's answer gets."""

import numpy as np

from shared import limits
from shared.design.size import check_design_size
from shared.errors import RefusedFitError, listing, quoted
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.messages import Delivery, FitRequest, FitResult, Prices
from shared.parallel.peers import ALONE, Peers
from shared.records import Floats

_HELD_OUT_WITHHELD = (
    "The TTP left out its figures for the held-out part, which has too few people, or a few who stand out too far. "
    "The prices and the other held-out figures are unaffected."
)


def checked_prices(heads: Heads, best_estimates: Floats, peers: Peers = ALONE) -> Floats:
    if peers.any(not np.isfinite(best_estimates).all() or (heads.link != "identity" and best_estimates.min() <= 0)):
        raise RefusedFitError(
            "The fit gives some policies no finite, positive price. Some number has extreme values: cut it "
            "into bands with transform.edges."
        )
    return best_estimates


def level_warnings(levels: list[str], measurable: list[bool], shares: Floats) -> list[str]:
    faint = [level for level, seen in zip(levels, measurable, strict=True) if not seen]
    absent = [level for level, share in zip(levels, shares, strict=True) if share == 0]
    warnings = []
    if faint:
        warnings.append(
            f"There are too few people in {listing(map(quoted, faint))} to measure through the randomization. The best "
            "estimates for them are uncertain, and the report gives them no group figures."
        )
    if absent:
        named = listing(map(quoted, absent))
        warnings.append(f"The estimated share of {named} is zero, so it has no weight in the fair price.")
    return warnings


def check_size(request: FitRequest, levels: int) -> None:
    eliminates_levels = request.options.estimator == "residual" and request.parity is None
    check_design_size(request.design.partition, levels, eliminates_levels=eliminates_levels)
    if request.draws * levels * request.design.width > limits.LARGE_FACTOR_ENTRIES:
        raise RefusedFitError("The draws of the errors would be too large. Use fewer levels or fewer groups.")
    if request.as_priced and len(request.as_priced.multipliers) not in (1, levels):
        raise RefusedFitError("The parts of the premium have different sensitive levels. Fit the model again.")


def deliver(request: FitRequest, result: FitResult, best_estimates: Floats, peers: Peers = ALONE) -> Delivery:
    """With the prices of this peer's rows."""
    result = result.model_copy(update={"scores_short_exposures": True})
    if request.held_out.any() and result.held_out_deviance is None:
        result = result.model_copy(update={"warnings": [*result.warnings, _HELD_OUT_WITHHELD]})
    step, positions = request.price_step, peers.positions
    best_estimates = best_estimates[:, slice(None, None, step) if positions is None else positions % step == 0].copy()
    fair = Mixing(distribution=result.shares).fair(best_estimates)
    return Delivery(result=result, prices=Prices(best_estimates=best_estimates, fair=fair))
