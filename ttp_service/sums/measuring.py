"""*measure*: the one function through which the residual estimator learns of the attribute."""

from dataclasses import dataclass
from typing import Protocol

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


class Measure(Protocol):
    def __call__(self, query: Query, parts: int) -> Floats:
        """(levels, dimensions): the vectors, summed by stored level. People without a record add nothing."""

    def noise(self, parts: int) -> float:
        """The standard deviation of the noise in each such sum: zero on an exact set."""
