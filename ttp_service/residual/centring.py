"""Centres the claims' residuals, so that the second sum compares people within their own level of every factor.

The unaware price m is shrunk, so a thin territory's residuals still hold part of its risk. Where that risk goes with
a group's share, it would pass for the group's own effect. A least-squares fit with no ridge takes it out.
All of this uses public data only.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shared.parallel.blocks import row_blocks
from shared.records import Floats
from shared.solver.elimination import Inverse, invert_gram
from ttp_service.sums.layout import Layout

# Not zero, so that every cell keeps a weighted mean.
_LEAST_KEPT = 1e-3


class Centring(Protocol):
    def centre(self, residuals: Floats) -> None:
        """Change the residuals in place."""

    def kept(self) -> Floats | float:
        """Return the share of a row's own signal that is left in its centred residual."""


@dataclass(frozen=True)
class WithinLevels:
    """Centres the residuals r as r − W X (Xᵀ W X)⁻¹ Xᵀ r, which adds up to zero in every level.

    X is the design, and the weights W are how a row's residual moves with its score.
    """

    layout: Layout
    weights: Floats
    inverse_gram: Inverse

    @classmethod
    def of(cls, layout: Layout, weights: Floats) -> "WithinLevels":
        return cls(layout, weights, invert_gram(layout.gram(layout.by_cell(weights))))

    def centre(self, residuals: Floats) -> None:
        layout = self.layout
        coefficients = self.inverse_gram.times(layout.totals(layout.by_cell(residuals))[None])
        fitted = layout.cells.scores(coefficients)[0]
        for rows in row_blocks(len(residuals)):
            residuals[rows] -= self.weights[rows] * fitted[layout.cell[rows]]

    def kept(self) -> Floats:
        """Return one less the leverage. A person's rows share their group, so they count together."""
        layout = self.layout
        leverage = layout.quadratic_forms(self.inverse_gram.entries)[layout.cell]
        leverage *= np.bincount(layout.person, self.weights)[layout.person]
        return np.maximum(1 - leverage, _LEAST_KEPT)


@dataclass(frozen=True)
class OverTheBook:
    """Takes off one overall mean. A private fit whose draws were stored in format 2 was measured this way."""

    layout: Layout
    weights: Floats

    def centre(self, residuals: Floats) -> None:
        peers = self.layout.peers
        residuals -= self.weights * (peers.sum(residuals) / max(peers.sum(self.weights), 1e-100))

    def kept(self) -> float:
        return 1.0
