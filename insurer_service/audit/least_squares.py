"""Weighted least squares on every level of the factors, with no ridge, so that nothing is shrunk."""

from dataclasses import dataclass

import numpy as np

from shared.design.design import Design, distinct_rows
from shared.design.matrix import Matrix
from shared.records import Floats, Indices
from shared.solver.elimination import Inverse, invert_gram


@dataclass(frozen=True)
class LeastSquares:
    """Fits any response on one design X, under one set of weights W."""

    # The design's distinct rows, and each row's position among them.
    matrix: Matrix
    cell: Indices
    weights: Floats
    inverse_gram: Inverse

    @classmethod
    def of(cls, design: Design, weights: Floats) -> "LeastSquares":
        cells, cell = distinct_rows(design)
        matrix = Matrix(cells)
        gram = matrix.gram(np.bincount(cell, weights).astype(float))
        return cls(matrix, cell, weights, invert_gram(gram))

    def totals(self, values: Floats) -> Floats:
        """Return Xᵀ · values, which is their total in each level."""
        return np.asarray(self.matrix.totals(np.bincount(self.cell, values).astype(float)[None])[0])

    def scores(self, coefficients: Floats) -> Floats:
        """Return X · coefficients for each row."""
        return np.asarray(self.matrix.times(coefficients[None])[0, self.cell])

    def solve(self, totals: Floats) -> Floats:
        """Return (Xᵀ W X)⁻¹ · totals."""
        return np.asarray(self.inverse_gram.times(totals[None])[0])

    def coefficients(self, weighted: Floats) -> Floats:
        """Return (Xᵀ W X)⁻¹ Xᵀ · weighted, where `weighted` is the response times the weights."""
        return self.solve(self.totals(weighted))

    def fitted(self, response: Floats) -> Floats:
        return self.scores(self.coefficients(self.weights * response))

    def centred(self, weighted: Floats) -> Floats:
        """Return the residuals of a weighted response. They add up to zero in every level."""
        return weighted - self.weights * self.scores(self.coefficients(weighted))

    def leverages(self, person: Indices) -> Floats:
        """Return the part of each row's fit that its own person's rows decide."""
        person_weights = np.bincount(person, self.weights)[person]
        person_weights[self.weights <= 0] = 0
        return np.minimum(person_weights * self.matrix.quadratic_form(self.inverse_gram.entries)[self.cell], 1)
