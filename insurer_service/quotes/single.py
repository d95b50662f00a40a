"""One policy's inputs, built in plain Python: on arrays of one value, numpy's calls would cost more than the work."""

import math
from bisect import bisect_right
from typing import Any

from insurer_service.pricing.rating import Inputs, Part
from shared.modelling.design import Design
from shared.modelling.families import inverse_link


def is_plain(part: Part) -> bool:
    return part.transform.network is None and not part.transform.interactions


def single_inputs(part: Part, policy: dict[str, Any]) -> Inputs:
    """The same numbers as `Part.inputs`. Raises KeyError or BadValueError where that would give a message."""
    transform, values, numbers, codes = part.transform, [], [], []
    for factor in transform.factors:
        given = factor.reference if factor.name in transform.controls else policy[factor.name]
        if factor.kind == "levels":
            codes.append(code := factor.code_of(given))
            values.append(float(code))
            continue
        values.append(value := float(factor.number_of(given)))
        if factor.kind == "bands":
            codes.append(factor.empty_code if math.isnan(value) else bisect_right(factor.edges, value))
        else:
            numbers.append(0.0 if math.isnan(value) else (value - factor.reference) / factor.scale)
            codes += [int(math.isnan(value))] * factor.flags_empty
    design = Design.of_one(numbers, codes, transform.sizes)
    base, offset = (each.from_values([policy[each.name]]) if each else None for each in (part.base_price, part.offset))
    if not part.is_boosted:
        return Inputs(design, base, offset)
    score = part.unaware.members[0].scores(design)[0]
    return Inputs(
        design, inverse_link(part.unaware.link, score + part.trees.score_one(values) if part.trees else score), offset
    )
