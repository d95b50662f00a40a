"""Bounded sums on an integer grid, and exact discrete Gaussian noise: steps 2 and 3 of the argument."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shared.records import Floats, Indices
from ttp_service.numerics.measuring import Query
from ttp_service.release.accounting import UNITS_PER_RHO

# With at most 2¹⁴ dimensions and 2³⁸ people, neither a squared norm nor a sum overflows 64 bits.
GRID = 1 << 24
_MOST_DIMENSIONS = 1 << 14
_SENSITIVITY = math.sqrt(2) * GRID * (1 + 1e-12)
_CHUNK_VALUES = 1 << 20

Integers = NDArray[np.int64]


def on_grid(vectors: Floats) -> Integers:
    """Each row as whole numbers with a norm of at most GRID, whatever it holds."""
    finite = np.nan_to_num(vectors, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)
    scale = (GRID - 1) / np.maximum(np.sqrt(np.einsum("ij,ij->i", finite, finite)), 1)
    whole = (finite * scale[:, None]).astype(np.int64)
    # Checked in integers, so that the bound does not rest on rounding.
    whole[np.einsum("ij,ij->i", whole, whole) > GRID**2] = 0
    return np.asarray(whole)


def bounded_sums(query: Query, reported: Indices, levels: int) -> Integers:
    """(levels, dimensions). `reported` is each person's stored level, or negative for none."""
    layout, size = query.layout, len(query.basis)
    if size > _MOST_DIMENSIONS:
        raise ValueError("the query has too many dimensions")
    sums, step = np.zeros((levels, size), np.int64), max(_CHUNK_VALUES // size, 1)
    # Each person is one row of this matrix, however many rows they have in the book.
    people = sparse.csr_array((query.weights, (layout.person, layout.cell)), shape=(len(reported), layout.cells.rows))
    with np.errstate(all="ignore"):
        for start in range(0, len(reported), step):
            vectors = on_grid(people[start : start + step] @ layout.one_hot @ query.basis.T)
            for level in range(levels):
                sums[level] += vectors[reported[start : start + step] == level].sum(axis=0)
    return sums


def noise_scale(units: int) -> float:
    """On the grid, for a call that is charged this much: ρ = sensitivity² / 2σ²."""
    return _SENSITIVITY / math.sqrt(2 * units / UNITS_PER_RHO) * (1 + 1e-9)


def add_noise(sums: Integers, units: int, study: np.random.Generator | None = None) -> Integers:
    """From the operating system's randomness, unless a repeatable study, which promises nothing, brings its own."""
    if study is not None:
        return sums + study.normal(0, noise_scale(units), sums.shape).astype(np.int64)
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T=float)
    gaussian = measurements.make_gaussian(*space, scale=noise_scale(units))
    if not gaussian.map(_SENSITIVITY) <= units / UNITS_PER_RHO:
        raise RuntimeError("the noise is too small for what the call is charged")
    return np.array(gaussian(sums.ravel().tolist()), np.int64).reshape(sums.shape)
