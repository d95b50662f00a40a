"""Networks that the insurer trains on its claims. The supervised transform is one's last hidden layer."""

import numpy as np
from torch import Tensor

from shared.design.design import Design, distinct_rows
from shared.heads.heads import Heads, Network
from shared.heads.training import Ensemble, Folds, ScaledLoss, one_hot, train
from shared.options import FitOptions
from shared.records import Floats, Indices
from shared.solver.families import Family
from shared.solver.leverage import leverages

# Below the TTP's default of 1/6, with room for rows that do not match.
_MOST_LEVERAGE = 0.08


def _principal_components(layers: list[Floats], cells: Design, cell: Indices) -> Floats:
    """A last layer that turns the hidden units into uncorrelated ones of unit variance."""
    units = np.tanh(Network(layers=layers, activation="tanh").scores(cells))
    counts = np.bincount(cell)
    mean = units @ counts / len(cell)
    centred = units - mean[:, None]
    variances, axes = np.linalg.eigh(centred * counts @ centred.T / len(cell))
    kept = np.flatnonzero(variances > max(1e-6 * variances[-1], 1e-20))[::-1]
    rotation = (axes[:, kept] / np.sqrt(variances[kept])).T
    return np.column_stack([-rotation @ mean, rotation])


def _fit(model: Ensemble, scaled: ScaledLoss, cells: Design, folds: Folds, seed: int) -> None:
    def loss(rows: Indices, totals: Tensor) -> Tensor:
        return scaled(totals[0], totals[1], scaled.mean(model(one_hot(cells, rows))[..., 0])).double().sum(-1)

    train([model], loss, folds, seed)


def fit_unaware_networks(
    design: Design, y: Floats, v: Floats, person: Indices, family: Family, options: FitOptions, seed: int
) -> Heads:
    cells, cell = distinct_rows(design)
    scaled, model = (ScaledLoss(family, y, v), Ensemble(cells, [*options.hidden, 1], options.networks, "relu", seed))
    _fit(model, scaled, cells, Folds(cell, person, scaled.scaled(y, v), options.networks, seed), seed)
    return Heads(
        link=family.link, members=[model.export(m, scaled.scale, scaled.offset) for m in range(options.networks)]
    )


def learn_network(
    encoded: Design, y: Floats, v: Floats, person: Indices, family: Family, widths: list[int], seed: int
) -> Network:
    cells, cell = distinct_rows(encoded)
    scaled, model = ScaledLoss(family, y, v), Ensemble(cells, [*widths, 1], 1, "tanh", seed)
    _fit(model, scaled, cells, Folds(cell, person, scaled.scaled(y, v), 1, seed), seed)
    layers = model.export(0).layers[:-1]
    last = _principal_components(layers, cells, cell)
    hidden = Network(layers=[*layers, last], activation="tanh").scores(cells)
    # The faintest components vary in a few odd policies only, which the TTP would refuse.
    for count in range(len(last), 0, -1):
        design = Design(numbers=np.vstack([cells.numbers, hidden[:count]]), codes=cells.codes, sizes=cells.sizes)
        if count == 1 or np.bincount(person, leverages(design, cell, v)[0]).max() <= _MOST_LEVERAGE:
            last = last[:count]
            break
    return Network(layers=[*layers, last], activation="tanh")
