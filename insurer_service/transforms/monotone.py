"""Holds linear heads monotone in a factor. If every head is, so is any average of them with fixed weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from insurer_service.transforms.factors import BandFactor, Factor, LevelFactor, NumberFactor
from insurer_service.transforms.interactions import side_size
from insurer_service.transforms.transform import Transform
from shared.design.arrowhead import Arrowhead
from shared.design.design import Design, distinct_rows
from shared.design.matrix import Matrix
from shared.errors import InputError, quoted
from shared.records import Floats
from shared.solver.elimination import Inverse
from shared.solver.families import Family
from shared.solver.leverage import Reduced
from shared.tables.text import fold

_MOST_STEPS = 5000
# A flat step still rises by this, so that rounding cannot turn it round.
_MARGIN = 1e-10
_ROUNDS = 12


def directions(factors: list[Factor], asked: Mapping[str, str]) -> list[int]:
    """For each factor: 1 if it must rise, −1 if it must fall, and otherwise 0."""
    signs = {fold(name): 1 if direction == "increasing" else -1 for name, direction in asked.items()}
    return [signs.get(fold(factor.name), 0) for factor in factors]


def _steps_along(transform: Transform, factor: Factor) -> Floats:
    """(steps, width): each step up the factor, at every level of the factors that it interacts with."""
    if isinstance(factor, LevelFactor):
        raise InputError(
            f"transform.monotone names {quoted(factor.name)}, which holds levels, and those have no order."
        )

    def rises(by_level: Floats) -> Floats:
        """From (width, levels, ...) to (steps, ..., width). The code of empty cells is no step."""
        steps = np.diff(by_level[:, : len(factor.edges) + 1], axis=1) if isinstance(factor, BandFactor) else by_level
        return np.moveaxis(steps, 0, -1)

    def unit_columns(columns: list[int]) -> Floats:
        return np.asarray(np.arange(transform.width)[:, None] == columns, float)

    steps = rises(unit_columns(list(transform.main_term(factor.name).columns)))[:, None]
    for each in (each for each in transform.interactions if factor.name in each.names):
        sides, is_first = transform.sides(each), each.names[0] == factor.name
        if isinstance(other := sides[is_first], NumberFactor):
            raise InputError(
                f"{quoted(factor.name)} cannot be monotone at every value of {quoted(other.name)}, with which it "
                f"interacts. Band {quoted(other.name)} with transform.edges."
            )
        if prod(steps.shape[:2]) * side_size(other) > _MOST_STEPS:
            raise InputError(f"{quoted(factor.name)} is in too many or too large interactions to be held monotone.")
        effects = each.effects(sides, unit_columns(transform.columns_of(each)))
        more = rises(effects if is_first else effects.swapaxes(1, 2))
        steps = (steps[:, :, None] + more[:, None]).reshape(len(steps), -1, transform.width)
    return steps.reshape(-1, transform.width)


def monotone_steps(transform: Transform, asked: Mapping[str, str]) -> Floats:
    """(steps, width): the differences of coefficients that may not be negative."""
    signs = zip(transform.factors, directions(transform.factors, asked), strict=True)
    steps = [sign * _steps_along(transform, factor) for factor, sign in signs if sign]
    return np.unique(np.vstack(steps), axis=0) if steps else np.empty((0, transform.width))


@dataclass(frozen=True)
class Projection:
    """To the monotone coefficients whose prices are nearest in deviance. Other factors make up for the change."""

    steps: Floats
    cells: Design
    exposure: Floats
    family: Family

    @classmethod
    def of(cls, steps: Floats, design: Design, v: Floats, family: Family) -> "Projection":
        cells, cell = distinct_rows(design)
        return cls(steps, cells, np.bincount(cell, v).astype(float), family)

    def _nearest(self, coefficients: Floats, gram: Arrowhead) -> Floats:
        """Return the monotone coefficients that are nearest in the metric of `gram`.

        A large factor's levels are eliminated, and then follow the other coefficients' move.
        """
        if self.steps[:, gram.partition.levels].any():
            # It is an interaction with a monotone factor, so its levels are constrained too.
            gram = gram.as_corner()
        partition, reduced = gram.partition, Reduced.of(gram)
        root = np.linalg.cholesky(reduced.complement) * reduced.scale[:, None]
        dense = coefficients[partition.dense]
        move = self._nearest_dense(dense, self.steps[:, partition.dense], root) - dense
        return np.asarray(coefficients + partition.join(move, -move[None] @ reduced.means)[0])

    @staticmethod
    def _nearest_dense(coefficients: Floats, steps: Floats, root: Floats) -> Floats:
        """In the metric root · rootᵀ, by Lawson and Hanson's reduction to non-negative least squares."""
        from scipy.optimize import nnls

        lacking = _MARGIN * max(np.abs(coefficients).max(), 1) - steps @ coefficients
        if (lacking <= 0).all():
            return coefficients
        system = np.vstack([np.linalg.solve(root, steps.T), lacking / lacking.max()])
        target = np.eye(1, len(system), len(root))[0]
        left = system @ nnls(system, target, maxiter=30 * len(lacking))[0] - target
        return np.asarray(coefficients - lacking.max() * np.linalg.solve(root.T, left[:-1] / left[-1]))

    def _one(self, coefficients: Floats) -> Floats:
        """Fisher scoring on the head's own prices, with each step brought back within the constraints."""
        matrix, family, at = Matrix(self.cells), self.family, coefficients
        prices = family.mean(matrix.times(coefficients[None])[0])
        for _ in range(_ROUNDS):
            means = family.mean(matrix.times(at[None])[0])
            pull = self.exposure * family.slope(means) / family.variance(means)
            scale = pull @ family.slope(means)
            gram = matrix.gram(pull * family.slope(means) / scale)
            gram = gram.plus_diagonal(1e-6 * gram.diagonal() + 1e-12)
            (step,) = Inverse(gram).times(matrix.totals((pull * (prices - means) / scale)[None]))
            before, at = at, self._nearest(at + step, gram)
            move = (at - before)[None]
            if np.vdot(move, gram.times(move)) <= 1e-12 * max(np.abs(at).max(), 1) ** 2:
                break
        if (self.steps @ at < 0).any():
            raise InputError("The prices cannot be held monotone. Use fewer interactions or wider bands.")
        return at

    def __call__(self, coefficients: Floats) -> Floats:
        return np.array([self._one(head) for head in coefficients])
