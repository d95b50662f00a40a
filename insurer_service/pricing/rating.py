"""Everything needed to price a policy, with no TTP, no torch and no database."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, TypeVar

import numpy as np

from insurer_service.transforms.factors import BadValueError, Factor
from insurer_service.transforms.multiplier import Multiplier
from insurer_service.transforms.transform import Transform
from insurer_service.transforms.trees import Trees
from shared.design.design import Design
from shared.heads.heads import Heads
from shared.heads.pricing import Mixing
from shared.heads.splitting import Split
from shared.parallel.blocks import by_blocks
from shared.records import Floats, Indices, Record
from shared.solver.families import inverse_link
from shared.tables.table import Table

# The trees price each distinct row once, within blocks of this many.
_MERGED_ROWS = 350_000
_AS_MULTIPLIER: dict[str, Any] = {"base_price": None, "is_multiplier": True}

Price = TypeVar("Price", float, Floats)


@dataclass(frozen=True)
class Inputs:
    """Some policies, as one part reads them."""

    design: Design
    # The price that the heads split: the trees', or the base price. None where the heads are whole prices.
    own_price: Floats | None = None
    offset: Floats | None = None

    def take(self, rows: Indices) -> "Inputs":
        return Inputs(self.design.take(rows), *(None if x is None else x[rows] for x in (self.own_price, self.offset)))

    def times_offset(self, prices: Floats) -> Floats:
        return prices if self.offset is None else prices * self.offset


class OwnModel(Record):
    """All of a fit that the insurer makes alone."""

    transform: Transform
    unaware: Heads
    # For boosted heads: the trees that add to `unaware`, if any gained anything.
    is_boosted: bool = False
    trees: Trees | None = None
    base_price: Multiplier | None = None
    offset: Multiplier | None = None
    # For the severity of a whole premium whose frequency brings the base price: its heads split a price of 1.
    is_multiplier: bool = False

    def own_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OwnModel.model_fields}

    @cached_property
    def columns(self) -> list[Factor | Multiplier]:
        """What a quote must bring."""
        return [*self.transform.quoted, *self.multipliers]

    @cached_property
    def multipliers(self) -> list[Multiplier]:
        return [each for each in (self.base_price, self.offset) if each]

    def with_trees(self, trees: Trees | None, values: dict[str, np.ndarray], design: Design) -> Floats:
        if trees is None:
            return np.asarray(self.unaware.prices(design)[0])

        def prices(rows: slice) -> Floats:
            encoded = trees.grid.encode([values[factor.name][rows] for factor in self.transform.factors])
            scores = design.take(rows).scores(self.unaware.linear_coefficients)[0] + trees.scores(encoded)
            with np.errstate(over="ignore"):
                return inverse_link(self.unaware.link, scores)

        return by_blocks(prices, design.rows, _MERGED_ROWS) if design.rows > 1 else prices(slice(None))

    def inputs(self, values: dict[str, np.ndarray], rows: int) -> Inputs:
        """A control that `values` lacks is at its reference."""
        if self.transform.controls:
            values = {**{name: x.repeat(rows) for name, x in self.transform.control_values.items()}, **values}
        design, offset = self.transform.design(values, rows), values[self.offset.name] if self.offset else None
        if self.base_price:
            return Inputs(design, values[self.base_price.name])
        if self.is_multiplier:
            return Inputs(design, np.ones(rows))
        return Inputs(design, self.with_trees(self.trees, values, design) if self.is_boosted else None, offset)

    def read(self, table: Table, *, as_fitted: bool = False) -> Inputs:
        """`as_fitted` keeps each policy's own controls."""
        columns = [*self.transform.factors, *self.multipliers] if as_fitted else self.columns
        return self.inputs({column.name: column.from_table(table) for column in columns}, table.rows)

    def expected_claims(self, inputs: Inputs) -> Floats:
        """The unaware price that the claims support. A base price may hold loadings, so there it is the GLM."""
        if self.base_price or self.is_multiplier:
            return np.asarray(self.unaware.prices(inputs.design)[0])
        return self.unaware_prices(inputs)

    def unaware_prices(self, inputs: Inputs) -> Floats:
        return inputs.times_offset(
            self.unaware.prices(inputs.design)[0] if inputs.own_price is None else inputs.own_price
        )


class Part(OwnModel):
    """One fit: a frequency, a severity or a pure premium."""

    model: str
    peril: int = 0
    heads: Heads
    split: Split | None = None
    # For monotone boosted heads: relativities by group that multiply the split price.
    tilt: Heads | None = None

    def as_multiplier(self) -> "Part":
        """Return the severity as it enters a whole premium, which must hold its base price only once."""
        if self.base_price is None:
            return self
        # Built anew, since a copy would keep the cached list of columns.
        return Part(**{name: getattr(self, name) for name in Part.model_fields} | _AS_MULTIPLIER)

    def prices(self, inputs: Inputs) -> Floats:
        if self.split is None:
            return inputs.times_offset(self.heads.prices(inputs.design))
        assert inputs.own_price is not None
        prices = self.split.prices(self.heads, inputs.design, inputs.own_price)
        return inputs.times_offset(prices * self.tilt.prices(inputs.design) if self.tilt else prices)


class Rating(Record):
    """Within each group, parts of one peril multiply and perils add. Groups are averaged last."""

    parts: list[Part]
    levels: list[str]
    # The groups' exposure shares, whatever distribution the mixing uses.
    shares: list[float]
    mixing: Mixing
    parity: Heads | None = None
    # An audit's alternative has one head for everyone, which is no group's best estimate.
    is_alternative: bool = False

    @cached_property
    def perils(self) -> list[list[int]]:
        numbers = sorted({part.peril for part in self.parts})
        return [[index for index, part in enumerate(self.parts) if part.peril == peril] for peril in numbers]

    @cached_property
    def factors(self) -> dict[str, Factor]:
        found: dict[str, Factor] = {}
        for part in self.parts:
            for factor in part.transform.quoted:
                found.setdefault(factor.name, factor)
        return found

    @cached_property
    def fields(self) -> dict[str, list[Factor | Multiplier]]:
        """What a quote must bring, by name, with each part's way of reading it."""
        found: dict[str, list[Factor | Multiplier]] = {}
        for part in self.parts:
            for column in part.columns:
                found.setdefault(column.name, []).append(column)
        return found

    def accepts(self, field: str, value: object) -> bool:
        """Whether a quote may have this value in this field."""
        try:
            for reader in self.fields[field]:
                reader.from_values([value])
        except BadValueError:
            return False
        return True

    def combine(self, by_part: Sequence[Price]) -> Price:
        return reduce(add, (reduce(mul, (by_part[index] for index in peril)) for peril in self.perils))

    @property
    def adjusts_base_price(self) -> bool:
        return all(part.base_price or part.is_multiplier for part in self.parts)

    @cached_property
    def controls(self) -> dict[str, Factor]:
        """Each as the first part has it."""
        parts = reversed(self.parts)
        return {f.name: f for part in parts for f in part.transform.factors if f.name in part.transform.controls}

    def read(self, table: Table, *, as_fitted: bool = False) -> list[Inputs]:
        return [part.read(table, as_fitted=as_fitted) for part in self.parts]

    def best_estimates(self, inputs: Sequence[Inputs]) -> Floats:
        return self.combine([part.prices(own) for part, own in zip(self.parts, inputs, strict=True)])

    def unaware(self, inputs: Sequence[Inputs]) -> Floats:
        return self.combine([part.unaware_prices(own) for part, own in zip(self.parts, inputs, strict=True)])

    def parity_prices(self, inputs: Sequence[Inputs]) -> Floats | None:
        return None if self.parity is None else self.parity.prices(inputs[0].design)[0]

    @staticmethod
    def unusable(fair: Floats) -> np.ndarray:
        """Marks prices that overflowed or vanished, for a policy far outside the portfolio."""
        return np.asarray(~np.isfinite(fair) | (fair == 0))
