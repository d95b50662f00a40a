"""A numeric attribute, cut into bands."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from shared.errors import InputError, quoted
from shared.records import Floats, Indices
from ttp_service.custody.private_edges import PrivateQuantiles
from ttp_service.custody.spec import Sensitive

# Exact quantiles of the data, the custodian's own edges, or private quantiles.
EdgeSource = Literal["data", "given", "private"]
_USE_EDGES = "Ask for fewer, or give `edges` in place of `quantiles`."


@dataclass(frozen=True)
class Bands:
    edges: list[float]
    source: EdgeSource

    @property
    def levels(self) -> list[str]:
        edges = [format(edge, ".12g" if self.source == "given" else "g") for edge in self.edges]
        return [f"under {edges[0]}", *(f"{low} to {high}" for low, high in pairwise(edges)), f"{edges[-1]} and over"]


def _exact_quantiles(values: Floats, bands: int) -> list[float]:
    if not len(values):
        return []
    # Rounded, so that an edge is nobody's exact value.
    cuts = np.quantile(values, np.arange(1, bands) / bands)
    return sorted({edge for cut in cuts if (edge := float(f"{cut:.3g}")) > values.min()})


def _one_for_each_person(values: Floats, person: Indices) -> Floats:
    """A person with many rows must weigh no more than any other."""
    highest = np.full(int(person.max()) + 1, np.nan)
    np.fmax.at(highest, person, values)
    return np.asarray(highest[np.isfinite(highest)])


def _private_quantiles(spec: Sensitive, values: Floats, quantiles: PrivateQuantiles, warnings: list[str]) -> Bands:
    assert spec.quantiles
    edges = quantiles.edges(values, spec.quantiles)
    if quantiles.has_empty_band(values, edges):
        raise InputError(
            f"Column {quoted(spec.column)} has too many equal values, or too few people, for {spec.quantiles} "
            f"quantiles. A private set must have the number of bands that was asked for. {_USE_EDGES}"
        )
    counts = np.bincount(np.searchsorted(edges, values, side="right"), minlength=spec.quantiles)
    if counts.min() < counts.mean() / 2:
        warnings.append(
            f"The private quantiles of {quoted(spec.column)} came out uneven, since it has few people or many equal "
            f"values. To even them out, start the set again. {_USE_EDGES}"
        )
    return Bands(edges, "private")


def choose_bands(
    spec: Sensitive, values: Floats, person: Indices, quantiles: PrivateQuantiles | None, warnings: list[str]
) -> Bands:
    """For a set's first upload. `values` has one for each row, and `quantiles` is given if the set is private."""
    if spec.edges:
        return Bands(sorted(set(spec.edges)), "given")
    if quantiles:
        return _private_quantiles(spec, _one_for_each_person(values, person), quantiles, warnings)
    assert spec.quantiles
    if not (edges := _exact_quantiles(values[np.isfinite(values)], spec.quantiles)):
        raise InputError(f"Column {quoted(spec.column)} varies too little to be cut into quantiles.")
    return Bands(edges, "data")
