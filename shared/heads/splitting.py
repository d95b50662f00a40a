"""Splits a price that is already known into one price for each group."""

import numpy as np

from shared.design.design import Design
from shared.design.matrix import Matrix
from shared.heads.heads import Heads
from shared.records import Floats, Record
from shared.solver.families import Link, inverse_link

# The ONNX export repeats these steps, so their number is part of a stored tariff's meaning.
LOGIT_STEPS = 16
SMALLEST_CHANCE = 1e-12


def _logit(chance: Floats) -> Floats:
    chance = np.clip(chance, SMALLEST_CHANCE, 1 - SMALLEST_CHANCE)
    return np.log(chance / (1 - chance))


def _average(groups: Floats, values: Floats) -> Floats:
    """In one order, so that a row's price ignores its batch."""
    total = groups[0] * values[0]
    for chance, each in zip(groups[1:], values[1:], strict=True):
        total += chance * each
    return np.asarray(total)


def split_price(link: Link, price: Floats, groups: Floats, differences: Floats, power: float = 1) -> Floats:
    """μ_d = g⁻¹(c + δ_d), with c such that Σ p_d μ_d is the price. `groups` is p and `differences` is δ.

    Under the log link that is price · ρ_d / (Σ p ρ)^power, with ρ = exp δ.
    """
    if link == "log":
        relativities = np.exp(differences)
        return np.asarray(relativities * (price / _average(groups, relativities) ** power))
    if link == "identity":
        return differences + (price - _average(groups, differences))
    target = _logit(price)
    common = target - _average(groups, differences)
    # The average's logit rises with c at a slope of at most 1, so this converges.
    for _ in range(LOGIT_STEPS):
        common = common + target - _logit(_average(groups, inverse_link(link, common + differences)))
    return inverse_link(link, common + differences)


class Split(Record):
    """With this, a tariff's linear heads are only δ, and the level comes from trees or a base price."""

    # (levels, width): p(d given x̃) is their softmax.
    group_logits: Floats
    # λ: how much of the proxy effect beyond the main effects the price is taken to hold.
    power: float = 1.0

    def groups(self, design: Design) -> Floats:
        logits = design.scores(self.group_logits)
        odds = np.exp(logits - logits.max(axis=0))
        return np.asarray(odds / np.add.accumulate(odds)[-1])

    def prices(self, heads: Heads, design: Design, price: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return split_price(heads.link, price, self.groups(design), heads.scores(design), self.power)


def drawn_prices(
    heads: Heads, split: Split | None, matrix: Matrix, price: Floats, head_errors: Floats, logit_errors: Floats
) -> Floats:
    """(levels, draws, rows): linear or split heads, with each draw of their errors added."""

    def scores(coefficients: Floats, errors: Floats) -> Floats:
        drawn = np.moveaxis(coefficients + errors[..., : matrix.width], 1, 0)
        return matrix.times(drawn.reshape(-1, matrix.width)).reshape(*drawn.shape[:2], -1)

    with np.errstate(all="ignore"):
        differences = scores(heads.linear_coefficients, head_errors)
        if split is None:
            return inverse_link(heads.link, differences)
        logits = scores(split.group_logits, logit_errors)
        odds = np.exp(logits - logits.max(axis=0))
        return split_price(heads.link, price, odds / odds.sum(axis=0), differences, split.power)
