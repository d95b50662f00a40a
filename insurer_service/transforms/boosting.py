"""Fits trees on the raw factors, starting from the GLM. Together they are the flexible unaware price m."""

import json
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from insurer_service.transforms.banding import fine_edges
from insurer_service.transforms.factors import Factor, LevelFactor
from insurer_service.transforms.trees import MOST_LEAVES, Grid, Trees
from shared.design.design import Design, distinct, distinct_rows
from shared.errors import InputError
from shared.records import Flags, Floats, Indices
from shared.solver.families import Family

if TYPE_CHECKING:
    import xgboost

_FOLDS = 5
# In log-likelihood. Trees that gain less on the validation fold fit noise.
_WORTHWHILE = 1.0
_THINNED_FROM, _MOST_CLAIMANTS, _FEWEST_CLAIMLESS, _CLAIMLESS_EACH = 300_000, 300_000, 100_000, 4


@dataclass(frozen=True)
class Effort:
    bands: int
    rate: float
    most_trees: int
    patience: int
    # Whether the validation fold is fitted too, once it has chosen the number of trees.
    refit: bool
    # Whether a large book is thinned first.
    thins: bool


# For a price that is only subtracted from the claims, and for one that is charged.
QUICK = Effort(bands=48, rate=0.35, most_trees=80, patience=5, refit=False, thins=True)
THOROUGH = Effort(bands=128, rate=0.1, most_trees=1000, patience=25, refit=True, thins=False)
# Gradients are scaled to a log-likelihood, so a weight counts claims and λ is 1 / a leaf's prior variance.
_SETTINGS = {
    "tree_method": "hist",
    "grow_policy": "lossguide",
    "max_depth": 0,
    "max_leaves": 24,
    "min_child_weight": 10,
    "lambda": 50,
    "max_delta_step": 1,
    "max_cat_to_onehot": 1 << 16,
    "base_score": 0,
    "disable_default_eval_metric": True,
    "verbosity": 0,
}


class BoostingUnavailableError(InputError):
    def __init__(self) -> None:
        super().__init__("XGBoost does not load at the insurer service. On macOS, run `brew install libomp`.")


@dataclass(frozen=True)
class _Rows:
    """Merged rows. The trees' output, times `unit`, is added to `start`."""

    matrix: "xgboost.DMatrix"
    y: Floats
    v: Floats
    start: Floats
    family: Family
    dispersion: float
    unit: float

    def _mean(self, output: Floats) -> Floats:
        return self.family.mean(self.start + self.unit * output.astype(float))

    def loss(self, output: Floats) -> float:
        return float(self.family.loss(self.y, self.v, self._mean(output)).sum() / self.dispersion)

    def derivatives(self, output: Floats, _: object) -> tuple[Floats, Floats]:
        first, second = self.family.derivatives(self.y, self.v, self._mean(output))
        return first * (self.unit / self.dispersion), second * (self.unit**2 / self.dispersion)


def _grid(factors: list[Factor], columns: list[np.ndarray], bands: int) -> Grid:
    edges: list[list[float] | None] = []
    sizes = []
    for factor, values in zip(factors, columns, strict=True):
        if isinstance(factor, LevelFactor):
            edges.append(None)
            sizes.append(len(factor.labels))
        else:
            edges.append(own := fine_edges(values[np.isfinite(values)], bands))
            sizes.append(len(own) + 2)
    return Grid(edges=edges, sizes=sizes)


def _as_tables(booster: "xgboost.Booster", grid: Grid, unit: float) -> Trees:
    trees: list[dict[str, Any]] = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
    allowed = [np.zeros((size, len(trees)), np.uint32) for size in grid.sizes]
    leaves = np.zeros((len(trees), MOST_LEAVES))
    for number, tree in enumerate(trees):
        spans = zip(tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True)
        levels = {node: tree["categories"][start : start + size] for node, start, size in spans}
        waiting, leaf = [(0, [np.ones(size, bool) for size in grid.sizes])], 0
        while waiting:
            node, box = waiting.pop()
            if tree["left_children"][node] < 0:
                leaves[number, leaf] = unit * tree["split_conditions"][node]
                for table, inside in zip(allowed, box, strict=True):
                    table[inside, number] |= np.uint32(1 << leaf)
                leaf += 1
                continue
            factor = tree["split_indices"][node]
            codes = np.arange(grid.sizes[factor])
            right = np.isin(codes, levels[node]) if node in levels else codes >= tree["split_conditions"][node]
            for child, side in ((tree["left_children"][node], ~right), (tree["right_children"][node], right)):
                waiting.append((child, [*box[:factor], box[factor] & side, *box[factor + 1 :]]))
    return Trees(grid=grid, allowed=allowed, leaves=leaves)


def _thinned(y: Floats, expected: Floats, generator: np.random.Generator) -> tuple[Indices, Floats]:
    """Some rows, and their weights. Claimless rows tell little each, so they are drawn by their expected claims."""
    claimed = y > 0
    with_claims = min(int(claimed.sum()), _MOST_CLAIMANTS)
    without = max(_CLAIMLESS_EACH * with_claims, _FEWEST_CLAIMLESS)
    chances = np.abs(expected)
    chances *= without / max(float(chances.sum(where=~claimed)), 1e-300)
    chances[claimed] = with_claims / max(int(claimed.sum()), 1)
    rows = np.flatnonzero(generator.random(len(y), np.float32) < chances)
    return rows, 1 / np.minimum(chances[rows], 1)


def wait_passively() -> None:
    """By default OpenMP's idle threads spin, which on a busy machine makes XGBoost many times slower.

    The library reads this once, when it loads. torch loads it too, so the worker calls this before it imports either.
    """
    if not {"GOMP_SPINCOUNT", "KMP_BLOCKTIME"} & set(os.environ):
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def fit_trees(
    factors: list[Factor],
    columns: list[np.ndarray],
    start: Floats,
    y: Floats,
    v: Floats,
    person: Indices,
    family: Family,
    effort: Effort,
    seed: int,
    monotone: list[int],
    dispersion: float | None = None,
) -> Trees | None:
    """`start` is each row's score under the GLM. None if trees predict fresh people no better than that.

    The dispersion is that of the GLM's residuals, unless one is given.
    """
    generator, mean = np.random.default_rng([seed, int.from_bytes(b"trees")]), family.mean(start)
    variance, expected = float(v @ family.variance(mean)), v * mean
    del mean
    dispersion = dispersion or max(float(np.linalg.norm(y - expected) ** 2) / variance, 1e-200)
    if effort.thins and len(y) > _THINNED_FROM:
        rows, weights = _thinned(y, expected, generator)
        columns, start, person = [column[rows] for column in columns], start[rows], person[rows]
        # Weighting adds noise, so the sample tells less than the book.
        noise = (y[rows] - expected[rows]) ** 2 * weights
        dispersion *= float(noise @ weights / max(noise.sum(), 1e-300))
        y, v = y[rows] * weights, v[rows] * weights
    fold = generator.permutation(len(y))[distinct(person)[1]] % _FOLDS
    if not factors or fold.all() or not fold.any():
        return None
    wait_passively()
    try:
        import xgboost
    except (ImportError, OSError, ValueError):
        raise BoostingUnavailableError from None
    grid = _grid(factors, columns, effort.bands)
    cells, cell = distinct_rows(grid.encode(columns))
    unit = float(y.sum() / v.sum()) if family.link == "identity" else 1.0
    kinds = ["c" if edges is None else "q" for edges in grid.edges]

    def merged(chosen: Flags) -> _Rows:
        claims, exposure, scores = (np.bincount(cell, each * chosen).astype(float) for each in (y, v, v * start))
        used = exposure > 0
        matrix = xgboost.DMatrix(_features(cells.take(used)), feature_types=kinds, enable_categorical=True)
        return _Rows(matrix, claims[used], exposure[used], scores[used] / exposure[used], family, dispersion, unit)

    def train(rows: _Rows, trees: int, **stopping: Any) -> xgboost.Booster:
        settings = (
            _SETTINGS | {"eta": effort.rate} | ({"monotone_constraints": tuple(monotone)} if any(monotone) else {})
        )
        return xgboost.train(settings, rows.matrix, trees, obj=rows.derivatives, verbose_eval=False, **stopping)

    judged = merged(fold == 0)
    before = judged.loss(np.zeros(len(judged.y)))
    booster = train(
        merged(fold > 0),
        effort.most_trees,
        evals=[(judged.matrix, "validation")],
        custom_metric=lambda output, _: ("loss", judged.loss(output) - before),
        early_stopping_rounds=effort.patience,
    )
    if not booster.best_score < -_WORTHWHILE:
        return None
    count = booster.best_iteration + 1
    return _as_tables(train(merged(fold >= 0), count) if effort.refit else booster[:count], grid, unit)


def _features(cells: Design) -> np.ndarray:
    return np.ascontiguousarray(cells.codes.T, np.float32)
