"""Coefficients as an actuary reads them: against the policy that has every factor at its reference."""

from dataclasses import dataclass

import numpy as np

from insurer_service.transforms.transform import Term, Transform
from shared.records import Floats


@dataclass(frozen=True)
class PairEffects:
    sides: tuple[Term, Term]
    # (..., first's levels, second's levels), zero where either is at its reference. A number has one level.
    effects: Floats


@dataclass(frozen=True)
class AgainstBase:
    """On the link scale, with numbers standardised. Leading axes are those of the coefficients."""

    base: Floats
    mains: list[tuple[Term, Floats]]
    pairs: list[PairEffects]


def against_base(transform: Transform, coefficients: Floats) -> AgainstBase:
    """With an interaction, a factor's own effect is the one at the other's reference."""
    moved, pairs = coefficients.copy(), []
    for each in transform.interactions:
        first, second = map(transform.main_term, each.names)
        effects = each.effects(transform.sides(each), coefficients[..., transform.columns_of(each)])
        if second.labels:
            moved[..., first.columns] += effects[..., second.reference_code]
            effects = effects - effects[..., [second.reference_code]]
        if first.labels:
            moved[..., second.columns] += effects[..., first.reference_code, :]
            effects = effects - effects[..., [first.reference_code], :]
        pairs.append(PairEffects((first, second), effects))
    base, mains = moved[..., 0], []
    for term in (term for term in transform.terms if not term.interaction):
        effects = moved[..., term.columns]
        if term.labels:
            base, effects = base + effects[..., term.reference_code], effects - effects[..., [term.reference_code]]
        mains.append((term, effects))
    return AgainstBase(np.asarray(base), mains, pairs)
