"""*measure*: the one function through which the residual estimator learns of the attribute."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shared.records import Floats
from ttp_service.sums.basis import Basis
from ttp_service.sums.layout import Layout

# A fit's privacy budget is spent in whole parts of this many.
WHOLE = 100


@dataclass(frozen=True)
class Query:
    """A public vector for each row: weights[i] · basis · x_i. A person's rows should add up to a norm of at most 1."""

    layout: Layout
    weights: Floats
    basis: Basis
    # (levels, rows). On a set of classes, these priors make each person's weights their inferred probabilities.
    priors: Floats | None = None

    def priors_for(self, people: int) -> Floats | None:
        """Return each person's priors, which are those of their last row."""
        if self.priors is None:
            return None
        priors = np.zeros((len(self.priors), people))
        priors[:, self.layout.person] = self.priors
        return priors


class Measure(Protocol):
    def __call__(self, query: Query, parts: int) -> Floats:
        """(levels, dimensions): the vectors, summed by stored level. People without a record add nothing.

        On a set of classes, a person's vector is shared among the levels by the weights of their class.
        """

    def noise(self, parts: int) -> float:
        """The standard deviation of the noise in each such sum: zero on an exact set."""
