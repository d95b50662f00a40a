"""From a rating engine's policies to fair prices. No price by group leaves this module."""

import math
from typing import Any

import numpy as np

from insurer_service.models.ranges import Ranges
from insurer_service.pricing.rating import Inputs, Rating
from insurer_service.transforms.factors import BadValueError, Factor
from insurer_service.transforms.multiplier import Multiplier
from shared.errors import InputError, quoted
from shared.tables.text import fold

Policy = dict[str, Any]
MOST_EXPLAINED = 1000


def _field(policy: Policy, name: str, index: int) -> Any:
    if name in policy:
        return policy[name]
    for key, value in policy.items():
        if fold(key) == fold(name):
            return value
    raise InputError(f"policies[{index}] is missing the field {quoted(name)}.")


def _read(factor: Factor | Multiplier, policies: list[Policy]) -> np.ndarray:
    name = factor.name
    try:
        values = [policy[name] for policy in policies]
    except KeyError:
        values = [_field(policy, name, index) for index, policy in enumerate(policies)]
    try:
        return factor.from_values(values)
    except BadValueError:
        for index, value in enumerate(values):
            try:
                factor.from_values([value])
            except BadValueError as error:
                raise InputError(f"In policies[{index}], {error}.") from None
        raise


def _values(rating: Rating, policies: list[Policy]) -> list[dict[str, np.ndarray]]:
    """Return each part's columns, by name."""
    return [{column.name: _read(column, policies) for column in part.columns} for part in rating.parts]


def _inputs(rating: Rating, values: list[dict[str, np.ndarray]], rows: int) -> list[Inputs]:
    return [part.inputs(own, rows) for part, own in zip(rating.parts, values, strict=True)]


def _warn_of_ranges(quotes: list[dict[str, Any]], values: list[dict[str, np.ndarray]], ranges: Ranges) -> None:
    for name, (lowest, highest) in ranges.items():
        numbers = next(own[name] for own in values if name in own)
        for index in np.flatnonzero((numbers < lowest) | (numbers > highest)):
            quotes[index].setdefault("warnings", []).append(
                f"{quoted(name)} is {numbers[index]:.12g}, outside the portfolio's range of {lowest:.12g} to "
                f"{highest:.12g}."
            )


def _fair(rating: Rating, inputs: list[Inputs]) -> list[float]:
    return list(rating.mixing.fair(rating.best_estimates(inputs)).tolist())


def _explain(rating: Rating, policy: Policy, index: int) -> dict[str, Any]:
    """Walks from the reference policy to this one, a factor at a time. Each stop is itself a fair price."""
    # A base price or an offset is no factor of ours: it stays the policy's own, and the steps explain the rest.
    own = {each.name: _field(policy, each.name, index) for part in rating.parts for each in part.multipliers}
    path: list[Policy] = [{name: factor.reference for name, factor in rating.factors.items()} | own]
    for name in rating.factors:
        path.append({**path[-1], name: _field(policy, name, index)})
    prices = _fair(rating, _inputs(rating, _values(rating, path), len(path)))
    steps = [
        {
            "factor": name,
            "reference": path[0][name],
            "value": path[-1][name],
            "change": after - before,
            "multiplier": after / before if before else None,
        }
        for name, before, after in zip(rating.factors, prices, prices[1:], strict=False)
    ]
    return {"base_price": prices[0], "factors": steps}


@np.errstate(all="ignore")
def quote(
    rating: Rating, policies: list[Policy], *, explain: bool = False, ranges: Ranges | None = None
) -> list[dict[str, Any]]:
    values = _values(rating, policies)
    inputs = _inputs(rating, values, len(policies))
    fair = _fair(rating, inputs)
    if not (all(fair) and math.isfinite(sum(fair))) and (unusable := rating.unusable(np.array(fair))).any():
        raise InputError(f"policies[{unusable.argmax()}] lies too far outside the portfolio to be priced.")
    quotes: list[dict[str, Any]] = [{"fair_price": price} for price in fair]
    _warn_of_ranges(quotes, values, ranges or {})
    if (parity := rating.parity_prices(inputs)) is not None:
        for each, price in zip(quotes, parity.tolist(), strict=True):
            each["parity_price"] = price
    if explain:
        if len(policies) > MOST_EXPLAINED:
            raise InputError(f"At most {MOST_EXPLAINED:,} quotes can be explained at a time.")
        for index, (each, policy) in enumerate(zip(quotes, policies, strict=True)):
            each["explanation"] = _explain(rating, policy, index)
    return quotes
