"""What a kind of unaware model is given, and what it returns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import OwnModel
from insurer_service.spec import ModelSpec
from insurer_service.transforms.transform import Transform
from shared.design.design import Design
from shared.heads.heads import Heads
from shared.records import Floats


@dataclass(frozen=True)
class TrainingData:
    book: Book
    transform: Transform
    # Each factor's raw values, and their design. Both have every row, the held-out ones included.
    values: dict[str, np.ndarray]
    design: Design
    # The design of the rows to fit on.
    fitted_design: Design
    # A plain GLM, which every kind may start from.
    glm: OwnModel


@dataclass(frozen=True)
class UnawareFit:
    model: OwnModel
    # For every row, per unit of exposure.
    prices: Floats
    # Whether the prices are free to follow the claims, so that the TTP needs no other flexible price m.
    is_flexible: bool = False
    # The plain GLM, if the model's own GLM was changed.
    plain_glm: Heads | None = None


class UnawareKind(Protocol):
    """A module with these two functions."""

    def is_asked_for(self, spec: ModelSpec) -> bool: ...

    def fit(self, data: TrainingData) -> UnawareFit: ...
