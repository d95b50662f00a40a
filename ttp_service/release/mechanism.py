"""Bounded sums on an integer grid, and exact discrete Gaussian noise: steps 2 and 3 of the argument."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shared.parallel.blocks import on_blocks
from shared.records import Floats, Indices
from ttp_service.release.accounting import UNITS_PER_RHO
from ttp_service.sums.measuring import Query
from ttp_service.sums.sparse import sparse_rows

# With at most 2¹⁴ dimensions and 2³⁸ people, neither a squared norm nor a sum overflows 64 bits.
GRID = 1 << 24
_MOST_DIMENSIONS = 1 << 14
_SENSITIVITY = math.sqrt(2) * GRID * (1 + 1e-12)
_CHUNK_VALUES = 1 << 18

Integers = NDArray[np.int64]


def on_grid(vectors: Floats) -> Integers:
    """Each row as whole numbers with a norm of at most GRID, whatever it holds."""
    squares = np.einsum("ij,ij->i", vectors, vectors)
    if not np.isfinite(squares).all():
        vectors = np.nan_to_num(vectors, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)
        squares = np.einsum("ij,ij->i", vectors, vectors)
    whole = (vectors * ((GRID - 1) / np.maximum(np.sqrt(squares), 1))[:, None]).astype(np.int64)
    # Checked in integers, so that the bound does not rest on rounding.
    whole[np.einsum("ij,ij->i", whole, whole) > GRID**2] = 0
    return np.asarray(whole)


def bounded_sums(query: Query, reported: Indices, levels: int) -> Integers:
    """(levels, dimensions). `reported` is each person's stored level, or negative for none."""
    layout, size = query.layout, len(query.basis)
    if size > _MOST_DIMENSIONS:
        raise ValueError("the query has too many dimensions")
    order, basis = np.argsort(layout.person, kind="stable"), np.ascontiguousarray(query.basis.T)
    starts = np.append(0, np.cumsum(np.bincount(layout.person, minlength=len(reported))))

    def sums_of(people: slice) -> Integers:
        bounds = starts[people.start : people.stop + 1]
        rows = order[bounds[0] : bounds[-1]]
        design = sparse_rows(layout.cells.take(layout.cell[rows]))
        # Each person is one row of this matrix, however many rows they have in the book.
        entries = len(design.data) // max(len(rows), 1)
        with np.errstate(all="ignore"):
            weighted = design.data * query.weights[rows].repeat(entries)
            persons = sparse.csr_array(
                (weighted, design.indices, (bounds - bounds[0]) * entries), (len(bounds) - 1, len(basis))
            )
            vectors = on_grid(persons @ basis)
        return np.array([vectors[reported[people] == level].sum(axis=0) for level in range(levels)])

    return sum(on_blocks(sums_of, len(reported), max(_CHUNK_VALUES // size, 1)), np.zeros((levels, size), np.int64))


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
