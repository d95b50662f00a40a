"""The product of two factors, beside their main effects."""

import numpy as np

from insurer_service.transforms.factors import Factor, LevelFactor, NumberFactor
from shared.records import Floats, Indices, Record


def side_size(factor: Factor) -> int:
    return 1 if isinstance(factor, NumberFactor) else len(factor.labels)


def side_codes(factor: Factor, values: np.ndarray) -> Indices:
    if isinstance(factor, NumberFactor):
        return np.zeros(len(values), np.intp)
    return (values if isinstance(factor, LevelFactor) else factor.bands(values)).astype(np.intp)


class Interaction(Record):
    """Two coded factors make a coded one. With a number in it, each code but the first is a number of its own."""

    names: tuple[str, str]
    # For each pair of levels, the first factor's changing slowest. Thin pairs share a code.
    codes: list[int]
    is_coded: bool

    @property
    def name(self) -> str:
        return " × ".join(self.names)

    @property
    def size(self) -> int:
        return max(self.codes) + 1

    @property
    def width(self) -> int:
        return self.size if self.is_coded else self.size - 1

    def encode(self, sides: list[Factor], columns: list[np.ndarray]) -> np.ndarray:
        """One row of codes, or (width, rows) numbers."""
        first, second = map(side_codes, sides, columns)
        codes = np.take(self.codes, first * side_size(sides[1]) + second)
        if self.is_coded:
            return codes[None]
        numbers = [
            side.standardised(x) for side, x in zip(sides, columns, strict=True) if isinstance(side, NumberFactor)
        ]
        return np.asarray((codes == np.arange(1, self.size)[:, None]) * np.prod(numbers, axis=0))

    def effects(self, sides: list[Factor], coefficients: Floats) -> Floats:
        """From its own coefficients, on the last axis, to one for each pair of levels, on the last two."""
        if not self.is_coded:
            coefficients = np.concatenate([np.zeros((*coefficients.shape[:-1], 1)), coefficients], axis=-1)
        return coefficients[..., self.codes].reshape(*coefficients.shape[:-1], *map(side_size, sides))
