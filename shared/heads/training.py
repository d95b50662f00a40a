"""Small networks in torch, several at once, with early stopping. Imported only when one is trained."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, pairwise
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from shared.design.design import Design
from shared.heads.heads import Network
from shared.records import Floats, Indices
from shared.solver.families import Family

FOLDS = 5
_EMBEDDING = 4
_BATCH = 1024
_CHECK_EVERY = 25
_PATIENCE = 600
_MAX_STEPS = 3000
# In log-likelihood per unit of weight. It keeps a ReLU network's few real kinks and drops those that fit noise.
_LASSO = {"relu": 2.0, "tanh": 0.2}

# These matrices are too small to gain from threads, and one thread gives the same sums everywhere.
torch.set_num_threads(1)


def tensor(values: Floats) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def one_hot(design: Design, rows: Indices) -> Tensor:
    inputs = np.zeros((len(rows), design.width), np.float32)
    inputs[:, 0] = 1
    inputs[:, design.number_columns] = design.numbers[:, rows].T
    for columns, codes in zip(design.level_columns, design.codes, strict=True):
        inputs[np.arange(len(rows)), columns[codes[rows]]] = 1
    return torch.from_numpy(inputs)


class Ensemble(nn.Module):
    """Independent feed-forward networks on one design. Every parameter has the member as its first axis."""

    def __init__(
        self, design: Design, widths: Sequence[int], members: int, activation: Literal["relu", "tanh"], seed: int
    ) -> None:
        super().__init__()
        self.members, self.activation = members, activation
        generator = torch.Generator().manual_seed(seed)

        def weights(inputs: int, outputs: int, spread: float) -> nn.Parameter:
            return nn.Parameter(torch.randn(members, inputs, outputs, generator=generator) * spread)

        spread = (1 + len(design.numbers) + len(design.sizes)) ** -0.5
        self.dense = weights(1 + len(design.numbers), widths[0], spread * (2 if activation == "relu" else 1))
        ranks = [min(size, _EMBEDDING) for size in design.sizes]
        self.embeddings = nn.ParameterList(weights(s, r, 0.1) for s, r in zip(design.sizes, ranks, strict=True))
        self.readers = nn.ParameterList(weights(rank, widths[0], spread) for rank in ranks)
        self.later = nn.ParameterList(weights(1 + a, b, a**-0.5) for a, b in pairwise(widths))
        with torch.no_grad():
            self.later[-1].mul_(0.1)

    def layers(self) -> list[Tensor]:
        """Each as (members, 1 + inputs, outputs). An embedding and its reader multiply out to a table."""
        tables = [embedding @ reader for embedding, reader in zip(self.embeddings, self.readers, strict=True)]
        return [torch.cat([self.dense, *tables], dim=1), *self.later]

    def lasso(self) -> Tensor:
        return _LASSO[self.activation] * torch.stack([layer[:, 1:].abs().sum() for layer in self.layers()]).sum()

    def forward(self, inputs: Tensor) -> Tensor:
        """(rows, width) to (members, rows, outputs)."""
        first, *later = self.layers()
        values = inputs @ first
        for layer in later:
            active = torch.tanh(values) if self.activation == "tanh" else torch.relu(values)
            values = torch.baddbmm(layer[:, :1], active, layer[:, 1:])
        return values

    def export(self, member: int, scale: float = 1, offset: float = 0) -> Network:
        """The member in numpy, with its output times `scale`, plus `offset`."""
        layers = [layer[member].detach().double().numpy().T.copy() for layer in self.layers()]
        layers[-1] *= scale
        layers[-1][:, 0] += offset
        return Network(layers=layers, activation=self.activation)


class ScaledLoss:
    """The family's loss on claims and exposure scaled to about 1, so that one learning rate fits all books."""

    def __init__(self, family: Family, y: Floats, v: Floats) -> None:
        self._family = family
        rate = float(y.sum() / v.sum())
        residual = y - rate * v
        self.exposure_unit = float(v.mean())
        self.price_unit = 1.0 if family.link == "logit" else rate
        # The network's output times `scale`, plus `offset`, is the score on the original scale.
        self.scale, self.offset = 1.0, family.score(rate)
        if family.link == "identity":
            self.price_unit = self.scale = float(np.sqrt(residual @ residual / (v @ v)))
        self._start = family.score(rate / self.price_unit)
        variance = float(family.variance(np.array(rate / self.price_unit)))
        self._dispersion = float(np.mean((residual / (self.exposure_unit * self.price_unit)) ** 2)) / variance

    def scaled(self, y: Floats, v: Floats) -> tuple[Floats, Floats]:
        return y / (self.exposure_unit * self.price_unit), v / self.exposure_unit

    def mean(self, output: Tensor) -> Tensor:
        score = output + self._start
        if self._family.link == "identity":
            return score
        return torch.exp(score.clamp(-15, 15)) if self._family.link == "log" else torch.sigmoid(score.clamp(-14, 14))

    def __call__(self, y: Tensor, v: Tensor, mean: Tensor) -> Tensor:
        """Family.loss over the dispersion: in effect a negative log-likelihood."""
        name, power = self._family.name, self._family.power
        if name == "poisson":
            loss = v * mean - y * mean.log()
        elif name == "gamma":
            loss = y / mean + v * mean.log()
        elif name == "gaussian":
            loss = (v * mean / 2 - y) * mean
        elif name == "bernoulli":
            loss = -y * mean.log() - (v - y) * (-mean).log1p()
        else:
            loss = (v * mean / (2 - power) - y / (1 - power)) * mean ** (1 - power)
        return loss / self._dispersion


class Folds:
    """Totals by cell for each member's training and validation rows. A person's rows stay together."""

    def __init__(self, cell: Indices, person: Indices, values: Sequence[Floats], members: int, seed: int) -> None:
        self.cells = int(cell.max()) + 1
        fold = (np.random.default_rng(seed).permutation(int(person.max()) + 1) % FOLDS)[person]
        totals = [np.bincount(fold * self.cells + cell, each, FOLDS * self.cells) for each in values]
        self._by_fold = tensor(np.array(totals, float).reshape(len(values), FOLDS, self.cells))
        self._own = torch.arange(members) % FOLDS

    def totals(self, cells: Indices, validation: bool) -> Tensor:
        """(values, members, cells)."""
        by_fold = self._by_fold[:, :, torch.from_numpy(cells)]
        own = by_fold[:, self._own]
        return own if validation else by_fold.sum(dim=1, keepdim=True) - own


def batches(rows: int, size: int, seed: int) -> Iterator[Indices]:
    generator = np.random.default_rng(seed)
    for _ in count():
        yield from np.array_split(generator.permutation(rows), -(-rows // size))


def train(networks: Sequence[Ensemble], loss: Callable[[Indices, Tensor], Tensor], folds: Folds, seed: int) -> None:
    """Adam, ending with the weights that did best on the validation folds.

    `loss` takes cells and their totals, and returns a sum for each member. The members stop together:
    one fold alone is noisy enough to stop its member far too early.
    """
    parameters = [parameter for network in networks for parameter in network.parameters()]
    optimiser = torch.optim.Adam(parameters, 0.03 if folds.cells <= _BATCH else 0.01, fused=True)
    best, lowest, stale = [parameter.detach().clone() for parameter in parameters], np.inf, 0
    checked = np.random.default_rng(seed).permutation(folds.cells)[:200_000]
    chunks = np.array_split(checked, -(-len(checked) // 8192))
    interval = max(_CHECK_EVERY, len(checked) // _BATCH)
    for step, cells in zip(range(_MAX_STEPS + 1), batches(folds.cells, _BATCH, seed), strict=False):
        if step % interval == 0:
            with torch.no_grad():
                score = sum(float(loss(chunk, folds.totals(chunk, True)).mean()) for chunk in chunks)
            stale = 0 if score < lowest - 0.01 else stale + interval
            if score < lowest:
                best, lowest = [parameter.detach().clone() for parameter in parameters], score
            if stale >= _PATIENCE:
                break
        optimiser.zero_grad()
        sparsity = sum(network.lasso() for network in networks) / folds.cells
        (loss(cells, folds.totals(cells, False)).sum() / len(cells) + sparsity).backward()
        optimiser.step()
    with torch.no_grad():
        for kept, parameter in zip(best, parameters, strict=True):
            parameter.copy_(kept)
