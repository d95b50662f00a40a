"""Bounded sums on an integer grid, and exact discrete Gaussian noise: steps 2 and 3 of the argument."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shared.parallel.blocks import on_blocks
from shared.records import Floats, Indices
from ttp_service.noise.classes import STEPS, Classes
from ttp_service.release.accounting import UNITS_PER_RHO
from ttp_service.sums.basis import Basis
from ttp_service.sums.measuring import Query
from ttp_service.sums.sparse import sparse_rows

# With at most 2¹⁴ dense dimensions and 2³⁸ people, neither a squared norm nor a sum overflows 64 bits.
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


def _spread_over_levels(by_level: sparse.csr_array, norms: Floats, lengths: Integers) -> Integers:
    """Return each person's entries as whole numbers with a norm of at most their `lengths`, whatever they hold."""
    owner = np.arange(len(lengths)).repeat(np.diff(by_level.indptr))
    directions = np.nan_to_num(by_level.data / norms[owner], nan=0, posinf=0, neginf=0).clip(-1, 1)
    whole = (directions * lengths[owner]).astype(np.int64)
    squares = np.zeros(len(lengths), np.int64)
    np.add.at(squares, owner, whole**2)
    whole[(squares > lengths**2)[owner]] = 0
    return np.asarray(whole)


def _in_fewer_steps(whole: Integers, steps: int) -> Integers:
    """Divide toward zero, so that a vector's norm falls to at most 1 / steps of what it was."""
    return whole if steps == 1 else np.sign(whole) * (np.abs(whole) // steps)


def _weighted_sums(persons: sparse.csr_array, basis: Basis, weights: Integers, steps: int) -> Integers:
    """Bound each row of `persons` in the basis, and add them up with `weights`, which are (levels, people) in `steps`.

    A person has few of a large factor's levels. Their norm is bounded as one more coordinate, and then spread back.
    """
    dense, by_level = basis.of_rows(persons)
    size = dense.shape[1]
    sums = np.zeros((len(weights), basis.coordinates.width), np.int64)
    if len(basis.scales):
        norms = np.sqrt(by_level.power(2).sum(axis=1))
        vectors = on_grid(np.column_stack([dense, norms]))
        entries = _in_fewer_steps(_spread_over_levels(by_level, norms, lengths=vectors[:, size]), steps)
        for total, of_level in zip(sums, weights, strict=True):
            np.add.at(total, size + by_level.indices, entries * of_level.repeat(np.diff(by_level.indptr)))
    else:
        vectors = on_grid(dense)
    sums[:, :size] = np.einsum("kp,pj->kj", weights, _in_fewer_steps(vectors[:, :size], steps))
    return sums


def bounded_sums(query: Query, reported: Indices, levels: int, classes: Classes | None = None) -> Integers:
    """(levels, dimensions). `reported` is each person's stored level or class, or negative for none."""
    priors = query.priors_for(len(reported))
    layout, size = query.layout, len(query.basis.mixing)
    if size >= _MOST_DIMENSIONS:
        raise ValueError("the query has too many dimensions")
    order = np.argsort(layout.person, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(layout.person, minlength=len(reported))))

    def weights_of(people: slice) -> Integers:
        if classes is None:
            return np.asarray(reported[people] == np.arange(levels)[:, None], np.int64)
        return classes.weights_of(reported[people], None if priors is None else priors[:, people]).astype(np.int64)

    def sums_of(people: slice) -> Integers:
        bounds = starts[people.start : people.stop + 1]
        rows = order[bounds[0] : bounds[-1]]
        design = sparse_rows(layout.cells.take(layout.cell[rows]))
        # Each person is one row of this matrix, however many rows they have in the book.
        entries = len(design.data) // max(len(rows), 1)
        with np.errstate(all="ignore"):
            weighted = design.data * query.weights[rows].repeat(entries)
            shape = (len(bounds) - 1, layout.cells.width)
            persons = sparse.csr_array((weighted, design.indices, (bounds - bounds[0]) * entries), shape)
            return _weighted_sums(persons, query.basis, weights_of(people), STEPS if classes else 1)

    chunk = max(_CHUNK_VALUES // size, len(query.basis.scales), 1)
    nothing = np.zeros((levels, query.basis.coordinates.width), np.int64)
    return sum(on_blocks(sums_of, len(reported), chunk), nothing)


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
