"""Fitted functions of a design, evaluated with numpy alone so that quotes never need torch."""

from typing import Literal

import numpy as np

from shared.design.design import Design
from shared.parallel.blocks import by_blocks
from shared.records import Floats, Record
from shared.solver.families import Link, inverse_link

_CHUNK_ROWS = 20_000


class Network(Record):
    """Each layer is (outputs, 1 + inputs), bias first. The first reads the design; alone, it is a GLM."""

    layers: list[Floats]
    activation: Literal["relu", "tanh"] = "relu"

    def scores(self, design: Design) -> Floats:
        if design.rows > _CHUNK_ROWS:
            return by_blocks(lambda rows: self.block_scores(design.take(rows)), design.rows)
        return self.block_scores(design)

    def block_scores(self, design: Design) -> Floats:
        values = design.scores(self.layers[0])
        for layer in self.layers[1:]:
            active = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
            values = layer[:, 1:] @ active + layer[:, :1]
        return values


class Heads(Record):
    """μ(x̃, d) for every level d: the average of the members, on the price scale.

    Beside a `Split`, as for boosted heads and a base price, they are only the groups' relativities. The price that
    they split, trees and all, is then the insurer's `OwnModel`.
    """

    link: Link
    members: list[Network]

    @classmethod
    def linear(cls, link: Link, coefficients: Floats) -> "Heads":
        return cls(link=link, members=[Network(layers=[coefficients])])

    @property
    def coefficients(self) -> Floats | None:
        """(levels, width) if the heads are linear."""
        first = self.members[0].layers
        return first[0] if len(self.members) == len(first) == 1 else None

    @property
    def linear_coefficients(self) -> Floats:
        """(levels, width), for heads that are known to be linear."""
        assert self.coefficients is not None
        return self.coefficients

    def scores(self, design: Design) -> Floats:
        """Return the linear predictors of linear heads, as (levels, rows)."""
        (member,) = self.members
        return member.scores(design)

    def prices(self, design: Design) -> Floats:
        if design.rows > _CHUNK_ROWS:
            return by_blocks(lambda rows: self._prices(design.take(rows)), design.rows)
        return self._prices(design)

    def _prices(self, design: Design) -> Floats:
        with np.errstate(over="ignore"):
            total = inverse_link(self.link, self.members[0].block_scores(design))
            for member in self.members[1:]:
                total += inverse_link(self.link, member.block_scores(design))
        return total if len(self.members) == 1 else total / len(self.members)
