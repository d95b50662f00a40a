"""One policy's price in plain Python: on arrays of one value, numpy's calls would cost more than the work.

It takes the same steps in the same order as `Rating`, so a policy has the same price alone as in a batch.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from operator import add

import numpy as np

from insurer_service.models.ranges import Ranges
from insurer_service.pricing.rating import Part, Rating
from insurer_service.quotes.quoting import Policy
from insurer_service.transforms.factors import BadValueError, Factor
from shared.solver.families import inverse_link

# Far from where a price would overflow.
_LARGEST_SCORE = 300


def _is_plain(part: Part) -> bool:
    is_linear = part.heads.coefficients is not None and not (part.transform.network or part.transform.interactions)
    return is_linear and (part.split is None or (part.heads.link == "log" and part.tilt is None))


def _reader(factor: Factor) -> Callable[[object], float]:
    return factor.code_of if factor.kind == "levels" else factor.number_of


def _band(edges: list[float], empty_code: int, value: float) -> int:
    return empty_code if math.isnan(value) else bisect_right(edges, value)


def _coder(factor: Factor) -> Callable[[float], int]:
    if factor.kind == "bands":
        return partial(_band, factor.edges, factor.empty_code)
    return int if factor.kind == "levels" else math.isnan


class _OutsideRangeError(Exception):
    """The general path gives such a policy its warning."""


class _PartPricer:
    def __init__(self, part: Part, ranges: Ranges) -> None:
        self._part, transform, rows = part, part.transform, [part.heads.linear_coefficients]
        self._levels = len(rows[0])
        if part.split:
            rows.append(part.split.group_logits)
        if part.is_boosted:
            rows.append(part.unaware.linear_coefficients)
        # For each column of the design, its coefficient in every score.
        columns: list[list[float]] = np.vstack(rows).T.tolist()
        self._intercepts, place = columns[0], {factor.name: at for at, factor in enumerate(transform.factors)}
        self._readers = [(factor.name, _reader(factor)) for factor in transform.factors]
        self._ranges = [
            (place[factor.name], *ranges[factor.name])
            for factor in transform.quoted
            if factor.name in ranges and factor.kind != "levels"
        ]
        self._controls = {
            factor.name: factor.reference for factor in transform.factors if factor.name in transform.controls
        }
        self._numbers = [
            (place[factor.name], factor.reference, factor.scale, column)
            for factor, column in zip(transform.numeric, columns[1:], strict=False)
        ]
        starts = accumulate(transform.sizes, initial=1 + len(self._numbers))
        self._coded = [
            (place[factor.name], _coder(factor), columns[start : start + size])
            for factor, start, size in zip(transform.coded, starts, transform.sizes, strict=False)
        ]

    def _scores(self, values: list[float]) -> list[float]:
        terms = [self._intercepts]
        for at, mean, scale, column in self._numbers:
            standard = 0.0 if math.isnan(values[at]) else (values[at] - mean) / scale
            terms.append([each * standard for each in column])
        terms += [columns[code(values[at])] for at, code, columns in self._coded]
        scores = [reduce(add, each) for each in zip(*terms, strict=True)]
        if self._part.heads.link != "identity" and not max(map(abs, scores)) < _LARGEST_SCORE:
            raise OverflowError
        return scores

    def _split(self, policy: Policy, values: list[float], scores: list[float]) -> list[float]:
        part, levels = self._part, self._levels
        assert part.split
        top = max(logits := scores[levels : 2 * levels])
        scores[levels : 2 * levels] = [each - top for each in logits]
        if part.trees:
            scores[-1] += part.trees.score_one(values).item()
        # numpy's exponential and power may differ from Python's in the last digit.
        powers: list[float] = np.exp(scores).tolist()
        total = reduce(add, odds := powers[levels : 2 * levels])
        average = reduce(add, [each / total * relativity for each, relativity in zip(odds, powers, strict=False)])
        if part.split.power != 1:
            average = (np.array([average]) ** part.split.power).item()
        if part.base_price:
            price = part.base_price.number_of(policy[part.base_price.name])
        else:
            price = 1.0 if part.is_multiplier else powers[-1]
        return [relativity * (price / average) for relativity in powers[:levels]]

    def __call__(self, policy: Policy) -> list[float]:
        part, policy = self._part, policy | self._controls if self._controls else policy
        values = [float(read(policy[name])) for name, read in self._readers]
        for at, lowest, highest in self._ranges:
            if values[at] < lowest or values[at] > highest:
                raise _OutsideRangeError
        scores = self._scores(values)
        if part.split:
            prices = self._split(policy, values, scores)
        else:
            prices = inverse_link(part.heads.link, np.array(scores)).tolist()
        if part.offset:
            offset = part.offset.number_of(policy[part.offset.name])
            return [price * offset for price in prices]
        return prices


class SinglePricer:
    def __init__(self, rating: Rating, ranges: Ranges | None = None) -> None:
        self._rating = rating
        is_plain = rating.parity is None and all(map(_is_plain, rating.parts))
        self._parts = [_PartPricer(part, ranges or {}) for part in rating.parts] if is_plain else []

    def __call__(self, policy: Policy) -> float | None:
        """None where the general path must take over, as for every error and warning."""
        try:
            by_part = [part(policy) for part in self._parts]
        except (KeyError, BadValueError, ArithmeticError, _OutsideRangeError):
            return None
        if not by_part:
            return None
        best_estimates = (
            by_part[0] if len(by_part) == 1 else list(map(self._rating.combine, zip(*by_part, strict=True)))
        )
        fair = self._rating.mixing.fair_of_one(best_estimates)
        return fair if fair and math.isfinite(fair) else None
