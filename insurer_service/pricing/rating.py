"""Everything needed to price a policy, with no TTP, no torch and no database."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add, mul

import numpy as np

from insurer_service.transforms.factors import Factor
from insurer_service.transforms.transform import Transform
from shared.modelling.design import Design
from shared.modelling.heads import Heads
from shared.modelling.pricing import Mixing
from shared.records import Floats, Record
from shared.tables.table import Table


class Part(Record):
    """One fit: a frequency, a severity or a pure premium."""

    model: str
    peril: int = 0
    transform: Transform
    heads: Heads
    unaware: Heads


class Rating(Record):
    """Within each group, parts of one peril multiply and perils add. Groups are averaged last."""

    parts: list[Part]
    levels: list[str]
    # The groups' exposure shares, whatever distribution the mixing uses.
    shares: list[float]
    mixing: Mixing
    parity: Heads | None = None

    @cached_property
    def perils(self) -> list[list[int]]:
        numbers = sorted({part.peril for part in self.parts})
        return [[index for index, part in enumerate(self.parts) if part.peril == peril] for peril in numbers]

    @cached_property
    def factors(self) -> dict[str, Factor]:
        found: dict[str, Factor] = {}
        for part in self.parts:
            for factor in part.transform.factors:
                found.setdefault(factor.name, factor)
        return found

    def combine(self, by_part: Sequence[Floats]) -> Floats:
        return reduce(add, (reduce(mul, (by_part[index] for index in peril)) for peril in self.perils))

    def designs(self, table: Table) -> list[Design]:
        return [part.transform.design(part.transform.read(table), table.rows) for part in self.parts]

    def best_estimates(self, designs: Sequence[Design]) -> Floats:
        return self.combine([part.heads.prices(design) for part, design in zip(self.parts, designs, strict=True)])

    def unaware(self, designs: Sequence[Design]) -> Floats:
        by_part = [part.unaware.prices(design) for part, design in zip(self.parts, designs, strict=True)]
        return np.asarray(self.combine(by_part)[0])

    @staticmethod
    def unusable(fair: Floats) -> np.ndarray:
        """Marks prices that overflowed or vanished, for a policy far outside the portfolio."""
        return np.asarray(~np.isfinite(fair) | (fair == 0))
